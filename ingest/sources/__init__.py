"""Ways in beside Sleepward's own topics: HTTP, and other makers' messages over MQTT."""
