"""Copies a cluster's streams and consumers to JSON, and back onto real nodes.

It knows nothing of what the messages mean, and keeps their sequence numbers.
"""

import asyncio
import base64
import contextlib
import json
import ssl
import tomllib

import nats
import nats.errors

# The gateway makes its other streams itself.
_GATEWAY_PREFIX, _GATEWAY_MESSAGES = "$MQTT_", "$MQTT_msgs"
_NO_MESSAGE = 10037


def dump(cluster):
    return asyncio.run(_connected(cluster, _dump))


def load(cluster, streams):
    asyncio.run(_connected(cluster, _load, streams))


def first_sequences(cluster):
    streams = asyncio.run(_connected(cluster, _api, "STREAM.LIST"))["streams"]
    return {each["config"]["name"]: each["state"]["first_seq"] for each in streams}


async def _connected(cluster, work, *arguments):
    settings = tomllib.loads((cluster.admin / "sleepward.toml").read_text())
    client = await nats.connect(
        f"tls://{settings['cluster_nodes'][0]}",
        user="worker",
        password=settings["cluster_password"],
        tls=ssl.create_default_context(cafile=cluster.folder / "ca.crt"),
        tls_handshake_first=True,
    )
    try:
        return await work(client, *arguments)
    finally:
        await client.close()


async def _request(client, subject, data, headers=None):
    """Tried again while the nodes elect a leader."""
    answer = None
    for _ in range(200):
        with contextlib.suppress(nats.errors.TimeoutError, nats.errors.NoRespondersError):
            answer = json.loads((await client.request(subject, data, 1, headers=headers)).data)
            if "error" not in answer or answer["error"]["err_code"] == _NO_MESSAGE:
                return answer
        await asyncio.sleep(0.1)
    raise AssertionError(f"{subject}: {answer}")


async def _api(client, call, body=None):
    return await _request(client, f"$JS.API.{call}", json.dumps(body).encode() if body else b"")


async def _dump(client):
    streams = []
    for info in (await _api(client, "STREAM.LIST"))["streams"]:
        name, state = info["config"]["name"], info["state"]
        if name.startswith(_GATEWAY_PREFIX) and name != _GATEWAY_MESSAGES:
            continue
        sequences = range(max(state["first_seq"], 1), state["last_seq"] + 1)
        found = [await _api(client, f"STREAM.MSG.GET.{name}", {"seq": n}) for n in sequences]
        consumers = (await _api(client, f"CONSUMER.LIST.{name}"))["consumers"]
        streams.append(
            {
                "config": info["config"],
                "consumers": [c["config"] for c in consumers if "durable_name" in c["config"]],
                "messages": [each["message"] for each in found if "message" in each],
            }
        )
    return streams


async def _load(client, streams):
    await asyncio.gather(*(_load_stream(client, **stream) for stream in streams))


async def _load_stream(client, config, consumers, messages):
    name = config["name"]
    await _api(client, f"STREAM.CREATE.{name}", config)
    for consumer in consumers:
        body = {"stream_name": name, "config": consumer}
        await _api(client, f"CONSUMER.CREATE.{name}.{consumer['durable_name']}", body)
    if name == _GATEWAY_MESSAGES:  # nothing refers to their sequence numbers
        messages = [message | {"seq": n} for n, message in enumerate(messages, 1)]
    by_sequence = {message["seq"]: message for message in messages}
    for sequence in range(1, max(by_sequence, default=0) + 1):
        # A message that was deleted leaves a gap in the numbers, so one is added and deleted.
        message = by_sequence.get(sequence) or {"subject": messages[0]["subject"]}
        headers = _headers_of(message) | {"Nats-Msg-Id": str(sequence)}
        data = base64.b64decode(message.get("data", ""))
        assert (await _request(client, message["subject"], data, headers))["seq"] == sequence
        if sequence not in by_sequence:
            await _api(client, f"STREAM.MSG.DELETE.{name}", {"seq": sequence, "no_erase": True})


def _headers_of(message):
    lines = base64.b64decode(message.get("hdrs", "")).decode().splitlines()[1:]
    pairs = (line.split(":", 1) for line in lines if line)
    return {name: value.strip() for name, value in pairs if not name.startswith("Nats-Expected")}
