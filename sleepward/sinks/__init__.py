"""Delivers the outbox to InfluxDB, webhooks, Apprise and MQTT."""
