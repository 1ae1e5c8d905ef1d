"""Notices nodes that are down or cut off, and leaves a node that has lost the others.

Such a node still answers its own clients' pings, so the client would stay with it for ever.
"""

import asyncio
import contextlib
import json
import logging
from collections import deque
from typing import NoReturn

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

logger = logging.getLogger(__name__)

# Every node answers this, with its name, in any account and without a leader.
_REQUEST, _BODY = "$SYS.REQ.ACCOUNT.PING.STATZ", b'{"include_unused": true}'
# Silence is counted in rounds, so that a pause of this process is not blamed on the nodes.
_ROUNDS, _ROUND_SECONDS = 3, 1.0


class Reachability:
    """Of all `count` nodes, through the one that `client` is connected to."""

    def __init__(self, client: Client, count: int) -> None:
        self._client, self._count = client, count
        self._rounds = deque([set[str]()], maxlen=_ROUNDS)  # the nodes that answered in each
        self.has_reached_majority = asyncio.Event()
        self.problem: str | None = None

    async def run(self) -> NoReturn:
        client, inbox = self._client, self._client.new_inbox()
        await client.subscribe(inbox, cb=self._receive)
        while True:
            reconnects = client.stats["reconnects"]
            if client.is_connected:
                with contextlib.suppress(nats.errors.Error, ConnectionError):
                    await client.publish(_REQUEST, _BODY, inbox)
            await asyncio.sleep(_ROUND_SECONDS)
            if client.stats["reconnects"] != reconnects:
                self._rounds.clear()
            elif len(self._rounds) == _ROUNDS:
                await self._judge(self._answering())
            self._rounds.append(set())

    async def _judge(self, answering: set[str]) -> None:
        if not answering:
            self.problem = "no node answers"
        elif len(answering) < self._count:
            self.problem = f"of {self._count} nodes it reaches only {', '.join(sorted(answering))}"
            if not self._is_majority(answering):
                logger.info("cluster: trying another node, since %s", self.problem)
                await self._client.force_reconnect()

    async def _receive(self, message: Msg) -> None:
        with contextlib.suppress(ValueError, KeyError):
            self._rounds[-1].add(json.loads(message.data)["server"]["name"])
        answering = self._answering()
        if self._is_majority(answering):
            self.has_reached_majority.set()
        if len(answering) >= self._count:
            self.problem = None

    def _answering(self) -> set[str]:
        return set().union(*self._rounds)

    def _is_majority(self, answering: set[str]) -> bool:
        return 2 * len(answering) > self._count
