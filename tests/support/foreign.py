"""Made-up messages in each maker's documented shape. Each gives a topic and a payload."""

import time
from datetime import UTC, datetime

MAC = "C4:11:22:33:44:55"


def heard(epochs, delay):
    """When a network server heard the message that followed these epochs."""
    return datetime.fromtimestamp(epochs[-1].time + epochs[-1].seconds + delay, UTC).isoformat()


def chirpstack(epochs, delay=2.118):
    return "application/17/device/70b3d57ed0000001/event/up", {
        "time": heard(epochs, delay),
        "deviceInfo": {"devEui": "70b3d57ed0000001", "deviceName": "band-12"},
        "fPort": 2,
        "object": {"activity": [epoch.count for epoch in epochs]},
    }


def things_stack(epochs, delay=2.118):
    return "v3/ward@home/devices/band-13/up", {
        "end_device_ids": {"device_id": "band-13", "dev_eui": "70B3D57ED0000002"},
        "received_at": heard(epochs, delay).replace("+00:00", "551Z"),
        "uplink_message": {"decoded_payload": {"activity": [epoch.count for epoch in epochs]}},
    }


def thingsboard(epochs, delay=None):
    records = [{"ts": epoch.time * 1000, "values": {"activity": epoch.count}} for epoch in epochs]
    return "v1/gateway/telemetry", {"Band 14": records}


def senml(epochs, delay=None):
    first = epochs[0].time
    pack = [{"n": "activity", "t": epoch.time - first, "v": epoch.count} for epoch in epochs]
    pack[0] |= {"bn": "band-15:", "bt": first}
    return "senml/band-15", pack


def theengs(advertisement, gateway="TheengsGateway", mac=MAC):
    """`advertisement` is flags, and then manufacturer data."""
    payload = {"id": mac, "rssi": -71, "manufacturerdata": advertisement[5:].hex()}
    return f"home/{gateway}/BTtoMQTT/{mac.replace(':', '')}", payload


def omg(advertisement, gateway="OMG_ESP32_BLE", mac=MAC):
    """OpenMQTTGateway, with its base topic set to `omg/`."""
    topic, payload = theengs(advertisement, gateway, mac)
    return topic.replace("home/", "omg/"), payload | {"mac_type": 1, "adv_type": 0}


def ruuvi(advertisement, gateway="C8:00:11:22:33:44", mac=MAC):
    now, data = int(time.time()), advertisement.hex().upper()
    return f"ruuvi/{gateway}/{mac}", {"gw_mac": gateway, "gwts": now, "ts": now, "data": data}
