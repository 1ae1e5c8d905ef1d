"""The service on a NATS JetStream cluster. docs/operations/cluster.md gives the design.

A partition is an ordinary journal with whole sites in it, run by the single-machine code. This
package only decides where it runs, and keeps its transactions in a replicated log.
"""
