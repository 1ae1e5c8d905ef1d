"""Why an MQTT connection failed."""


class MqttError(Exception):
    """The connection failed. Make a new one."""


class HungUpError(MqttError):
    """The broker was reached, and closed the connection, perhaps over what it was sent."""


class UnreadableError(MqttError):
    """The broker sent a packet that paho cannot read. Under MQTT 5, 3.1.1 may get past it."""
