"""Backup, rescoring, retention and erasure."""
