"""Looking after the stored data: backup, rescoring, retention, erasure."""
