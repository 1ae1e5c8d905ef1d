"""Stores the messages that devices send at QoS 0, which the nodes pass on but do not keep.

They join the others in the listener's stream, so they too wait for a partition without an owner.
"""

import asyncio
from collections import deque
from typing import NoReturn

from nats.aio.msg import Msg

from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ClusterError, Nodes, header
from sleepward.runtime.status import Status

MAX_WAITING_BYTES = 64 * 2**20
_MESSAGE_BYTES = 1000  # what one takes in memory, beside its payload
_AT_ONCE = 200
_RETRY_SECONDS = 0.5
_LOSS_SHOWS_SECONDS = 3600


class Qos0Relay:
    def __init__(self, nodes: Nodes, status: Status) -> None:
        self._nodes, self._status = nodes, status
        self._waiting, self._waiting_bytes = deque[Msg](), 0
        self._has_messages = asyncio.Event()

    async def run(self) -> NoReturn:
        # Each message goes to one worker. The nodes cannot leave out those at QoS 1.
        await self._nodes.client.subscribe(names.PUBLISHED, "workers", self._receive)
        while True:
            await self._has_messages.wait()
            self._has_messages.clear()
            while self._waiting:
                batch = [self._waiting.popleft() for _ in range(min(_AT_ONCE, len(self._waiting)))]
                if all(await asyncio.gather(*map(self._store, batch))):
                    self._status.report("qos0", None)
                else:
                    self._status.report("qos0", "messages at QoS 0 wait in memory for the nodes")
                    await asyncio.sleep(_RETRY_SECONDS)

    async def _receive(self, message: Msg) -> None:
        if header(message, "Nmqtt-Pub") != "0":
            return
        if self._waiting_bytes + _size(message) > MAX_WAITING_BYTES:
            problem = "messages at QoS 0 were dropped within the last hour; use QoS 1"
            self._status.report("qos0:dropped", problem, for_seconds=_LOSS_SHOWS_SECONDS)
            return
        self._waiting.append(message)
        self._waiting_bytes += _size(message)
        self._has_messages.set()

    async def _store(self, message: Msg) -> bool:
        subject = names.STORED_PREFIX + message.subject
        try:
            await self._nodes.call(self._nodes.jetstream.publish(subject, message.data))
        except ClusterError:
            self._waiting.append(message)
            return False
        self._waiting_bytes -= _size(message)
        return True


def _size(message: Msg) -> int:
    return len(message.data) + _MESSAGE_BYTES
