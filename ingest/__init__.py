"""Data coming in: MQTT, the embedded broker and recording files."""
