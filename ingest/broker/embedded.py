"""The default broker: nats-server, as a supervised child process."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Self

from ingest.broker import config, process
from ingest.broker.auth_callout import AuthCallout, Authenticator, Signer
from ingest.broker.certificate import Renewals
from ingest.broker.config import Options
from ingest.broker.link import BrokerError, open_link
from ingest.broker.queue import Queue
from ingest.broker.vitals import Vitals
from ingest.mqtt.address import BrokerAddress
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)

Report = Callable[[str, str | None], None]  # a part, and its problem

_TICK_SECONDS, _TICKS_PER_ROUND = 0.2, 5
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.2, 5.0
# Finding one user's connections takes a pass over all. Past this many a restart is quicker.
_MAX_DISCONNECTS = 100


class EmbeddedBroker:
    """Entering starts the server and leaving stops it. `supervise` must run in between.

    `listen` holds our own login, and `client_id` is our session's. With a `door`, that says who
    else may connect. Without one, our login is the only one, or anyone may if we have none.
    """

    def __init__(
        self,
        folder: Path,
        listen: BrokerAddress,
        binary: Path | None = None,
        *,
        client_id: str = "sleepward",
        options: Options | None = None,
        door: Authenticator | None = None,
        report: Report = lambda _part, _problem: None,
    ) -> None:
        self._folder, self._listen, self._client_id = folder.resolve(), listen, client_id
        self._binary = binary or process.bundled_binary()
        self._options, self._door, self._report = options or Options(), door, report
        self._renewals = Renewals(files) if (files := self._options.certificate) else None
        self._running = contextlib.AsyncExitStack()
        self._gate: AuthCallout | None = None
        self._just_revoked: set[str] = set()

    async def __aenter__(self) -> Self:
        await process.end_leftover(self._folder)
        try:
            await self._start()
        except BrokerError as error:
            raise InputError(f"the embedded broker did not start: {error}") from None
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._running.aclose()

    async def supervise(self) -> None:
        """Restarts the server when it fails, and for a change that it cannot take otherwise."""
        while True:
            try:
                logger.info("restarting the embedded broker %s", await self._watch())
            except BrokerError as error:
                self._report("embedded_broker", f"the embedded broker is restarting: {error}")
                await asyncio.sleep(_FIRST_RETRY_SECONDS)
            await self._running.aclose()
            await self._start_again()

    async def _start_again(self) -> None:
        delay = _FIRST_RETRY_SECONDS
        while True:
            try:
                return await self._start()
            except BrokerError as error:
                self._report("embedded_broker", f"the embedded broker cannot start: {error}")
                if self._renewals and "certificate" in str(error):
                    self._renewals.refused()
            await asyncio.sleep(delay)
            delay = min(delay * 2, _LAST_RETRY_SECONDS)

    async def _start(self) -> None:
        is_locked = self._door is not None and await asyncio.to_thread(self._door.is_locked)
        signer = Signer() if is_locked else None
        async with contextlib.AsyncExitStack() as running:
            try:
                port = await self._start_server(running, signer)
            except OSError as error:
                raise BrokerError(f"cannot write to {self._folder}: {error.strerror}") from None
            own = self._listen
            link = await running.enter_async_context(open_link(port, own.username, own.password))
            self._queue = Queue(link, self._client_id, self._options.queue_bytes)
            await self._queue.begin()
            if self._door and signer:
                link = await running.enter_async_context(
                    open_link(port, config.GATE_USER, own.password)
                )
                self._gate = AuthCallout(link, signer, self._door)
                self._admitting = asyncio.create_task(self._gate.run())
                running.callback(self._admitting.cancel)
                await self._gate.turn_away_early_comers()
            self._running = running.pop_all()
        if self._renewals:
            self._renewals.accepted()

    async def _start_server(self, running: contextlib.AsyncExitStack, signer: Signer | None) -> int:
        self._vitals = Vitals(self._folder / config.LOG_FILE, self._options.connections)
        self._vitals.check_room()
        settings = config.server_config(self._folder, self._listen, self._options)
        if signer or (self._listen.password and not self._door):
            settings |= config.locks(self._listen, signer.issuer if signer else None)
        config.write_files(
            self._folder, settings, self._renewals.current if self._renewals else None
        )
        log = self._folder / config.LOG_FILE
        self._process = await process.spawn(self._binary, self._folder / config.CONFIG_FILE, log)
        running.push_async_callback(process.end, self._process)
        return await process.ready_port(self._process, log)

    async def _watch(self) -> str:
        """Returns why the server needs a restart, or raises what is wrong with it."""
        while True:
            if reason := await self._follow_credentials():
                return reason
            if self._renewals:
                if self._renewals.take_new():
                    return "with its new certificate"
                self._report("mqtt_certificate", self._renewals.problem)
            trouble, fullness = self._vitals.problem(), await self._queue.keep_within_limits()
            self._report("embedded_broker", trouble or fullness)
            for _ in range(_TICKS_PER_ROUND):
                if self._process.returncode is not None:
                    raise BrokerError(f"it ended with status {self._process.returncode}")
                await self._queue.follow_the_service()
                await asyncio.sleep(_TICK_SECONDS)

    async def _follow_credentials(self) -> str | None:
        if not self._door:
            return None
        if not self._gate:
            is_locked = await asyncio.to_thread(self._door.is_locked)
            return "to ask for credentials" if is_locked else None
        if self._admitting.done():
            raise BrokerError(f"logins failed: {self._admitting.exception()!r}")
        revoked = await asyncio.to_thread(self._door.newly_revoked)
        if len(revoked) > _MAX_DISCONNECTS:
            return "to disconnect revoked devices"
        # Each goes twice, since a login may have been on its way in at the first time.
        due, self._just_revoked = revoked | self._just_revoked, revoked
        for username in due:
            await self._gate.disconnect(username)
        return None
