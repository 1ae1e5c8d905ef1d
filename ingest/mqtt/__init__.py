"""MQTT clients: the service's consumer, and publishers."""
