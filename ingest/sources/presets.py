"""The settings that fit each maker's messages. A source's own settings override them."""

from typing import Any

# A network server stamps a message when it hears it, which is some seconds after its last epoch.
_LORAWAN = {"stamp": "end", "align": True}
# Theengs Gateway and OpenMQTTGateway share one format, which has no time.
_THEENGS = {
    "topic": "home/+/BTtoMQTT/+",
    "qos": 0,
    "device": "id",
    "time": "_received",
    "manufacturer_data": "manufacturerdata",
    "service_uuid": "servicedatauuid",
    "service_data": "servicedata",
}

PRESETS: dict[str, dict[str, Any]] = {
    "chirpstack": {
        **_LORAWAN,
        "topic": "application/+/device/+/event/up",
        "device": "deviceInfo.devEui",
        "time": "time",
        "count": "object.activity",
    },
    "things-stack": {
        **_LORAWAN,
        "topic": "v3/+/devices/+/up",
        "qos": 0,
        "device": "end_device_ids.device_id",
        "time": "received_at",
        "count": "uplink_message.decoded_payload.activity",
    },
    "thingsboard": {
        "topic": "v1/gateway/telemetry",
        "records": "@",
        "device": "_key",
        "time": "ts",
        "time_unit": "ms",
        "count": "values.activity",
    },
    "senml": {
        "topic": "senml/#",
        "envelope": "senml",
        "device": "device",
        "time": "time",
        "count": "values.activity",
        "battery": "battery",
    },
    "theengs": _THEENGS,
    "openmqttgateway": _THEENGS,
    "ruuvi": {
        "topic": "ruuvi/+/+",
        "qos": 0,
        "device": "_topic[-1]",
        "time": "ts || _received",
        "advertisement": "data",
    },
}
