"""Periodic jobs, their scheduler, and health checks."""
