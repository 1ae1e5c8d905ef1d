"""The journal, its outbox, and InfluxDB."""
