"""Publishes epochs as a wearable would."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager

import aiomqtt

from ingest.broker_address import BrokerAddress
from ingest.messages import message_body
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError

EPOCHS_PER_MESSAGE = 1440


class Publisher:
    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client

    async def send(self, topic: str, epochs: Sequence[Epoch], battery: float | None = None) -> None:
        """Returns once the broker has acknowledged every epoch."""
        for run in _runs(epochs):
            payload = json.dumps(message_body(run, battery), separators=(",", ":"))
            await self._client.publish(topic, payload, qos=1)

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


def _runs(epochs: Sequence[Epoch]) -> Iterator[Sequence[Epoch]]:
    """The longest stretches that fit one message."""
    first = 0
    for index in range(1, len(epochs) + 1):
        last = epochs[index - 1]
        follows = index < len(epochs) and epochs[index][:2] == (
            last.time + last.seconds,
            last.seconds,
        )
        if not follows or index - first == EPOCHS_PER_MESSAGE:
            yield epochs[first:index]
            first = index
