"""What a worker keeps on the NATS nodes and asks of them: streams, leases and heartbeats."""
