"""Publishes epochs as a wearable would."""

import asyncio
import json
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

import aiomqtt

from ingest.messages.epochs import message_body
from ingest.messages.raw import raw_body
from ingest.mqtt.address import BrokerAddress
from stream_scoring.epochs import Epoch, unbroken_runs
from stream_scoring.errors import InputError
from stream_scoring.raw.samples import Samples, padded_to_an_epoch

EPOCHS_PER_MESSAGE = 1440
EPOCHS_WITH_FEATURES_PER_MESSAGE = 240
SAMPLES_PER_MESSAGE = 6000


class Publisher:
    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client

    async def send(self, topic: str, epochs: Sequence[Epoch], battery: float | None = None) -> None:
        """Returns once the broker has acknowledged every epoch."""
        has_features = any(epoch.features for epoch in epochs)
        most = EPOCHS_WITH_FEATURES_PER_MESSAGE if has_features else EPOCHS_PER_MESSAGE
        for run in unbroken_runs(epochs, most):
            await self._publish(topic, message_body(run, battery))

    async def send_raw(self, topic: str, samples: Samples, seconds: int, speed: float) -> None:
        """At `speed` times real time, or as fast as the broker takes it if that is 0."""
        clock = asyncio.get_running_loop().time
        began, (start, rate_hz, values) = clock(), padded_to_an_epoch(samples, seconds)
        size = min(SAMPLES_PER_MESSAGE, round(seconds * rate_hz))
        for first in range(0, len(values), size):
            if speed:
                await asyncio.sleep(began + first / rate_hz / speed - clock())
            chunk = Samples(start + first / rate_hz, rate_hz, values[first : first + size])
            await self._publish(topic, raw_body(chunk, seconds))

    async def _publish(self, topic: str, body: dict[str, Any]) -> None:
        await self._client.publish(topic, json.dumps(body, separators=(",", ":")), qos=1)

    async def send_paced(self, topic: str, epochs: Sequence[Epoch], speed: float) -> None:
        """Send each epoch when it is due, at `speed` times real time."""
        clock = asyncio.get_running_loop().time
        began, sent = clock(), 0
        while sent < len(epochs):
            await asyncio.sleep(began + (epochs[sent].time - epochs[0].time) / speed - clock())
            reached = epochs[0].time + (clock() - began) * speed
            due = sent + 1
            while due < len(epochs) and epochs[due].time <= reached:
                due += 1
            await self.send(topic, epochs[sent:due])
            sent = due


@asynccontextmanager
async def publisher(broker: BrokerAddress) -> AsyncIterator[Publisher]:
    try:
        async with aiomqtt.Client(**broker.client_options(), timeout=30) as client:
            yield Publisher(client)
    except aiomqtt.MqttError as error:
        raise InputError(f"cannot publish to the broker at {broker}: {error}") from None
