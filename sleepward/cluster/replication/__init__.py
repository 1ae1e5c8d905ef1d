"""A journal as a replicated log with snapshots, and the local copies that follow it."""
