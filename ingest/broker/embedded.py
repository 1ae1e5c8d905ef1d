"""The default broker: nats-server, as a supervised child process."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Self

from ingest.broker import config, process
from ingest.broker.auth_callout import AUTH_SUBJECT, AuthCallout, Authenticator, Signer
from ingest.broker.certificate import Renewals
from ingest.broker.config import AUTH_USER, BrokerOptions
from ingest.broker.errors import BrokerError
from ingest.broker.health import BrokerHealth
from ingest.mqtt.address import BrokerAddress
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from ingest.broker.admin import AdminConnection

logger = logging.getLogger(__name__)

ReportProblem = Callable[[str, str | None], None]  # a part, and its problem

_TICK_SECONDS, _TICKS_PER_ROUND = 0.2, 5
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.2, 5.0
# Finding one user's connections takes a pass over all. Past this many a restart is quicker.
_MAX_DISCONNECTS = 100


class EmbeddedBroker:
    """Entering starts the server and leaving stops it. `supervise` must run in between.

    `listen` holds our own login, and `client_id` is our session's. `authenticator` decides who
    else may connect. Without it only our login is accepted, or anyone if we have none.
    """

    def __init__(
        self,
        folder: Path,
        listen: BrokerAddress,
        binary: Path | None = None,
        *,
        client_id: str = "sleepward",
        options: BrokerOptions | None = None,
        authenticator: Authenticator | None = None,
        report: ReportProblem = lambda _part, _problem: None,
    ) -> None:
        self._folder, self._listen, self._client_id = folder.resolve(), listen, client_id
        self._binary, self._log = binary or process.bundled_binary(), self._folder / config.LOG_FILE
        self._options = options or BrokerOptions()
        self._authenticator, self._report = authenticator, report
        self._renewals = Renewals(files) if (files := self._options.certificate) else None
        self._running = contextlib.AsyncExitStack()
        self._system: AdminConnection | None = None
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
        signer = Signer() if await asyncio.to_thread(self._is_locked) else None
        async with contextlib.AsyncExitStack() as running:
            try:
                await self._spawn(running, signer)
            except OSError as error:
                raise BrokerError(f"cannot write to {self._folder}: {error.strerror}") from None
            # Imported only here, and while the server starts, since nats-py is slow to load.
            from ingest.broker.admin import connect
            from ingest.broker.queue import ServiceQueue

            port = await process.ready_port(self._process, self._log)
            user, password = self._listen.username, self._listen.password
            admin = await running.enter_async_context(connect(port, user, password))
            self._queue = ServiceQueue(admin, self._client_id, self._options.queue_bytes)
            await self._queue.begin(self._options.source_topics)
            if self._authenticator and signer:
                system = await running.enter_async_context(connect(port, AUTH_USER, password))
                callout = AuthCallout(system.publish, signer, self._authenticator)
                await system.call(system.client.subscribe(AUTH_SUBJECT, cb=callout.receive))
                self._system, self._callout = system, asyncio.create_task(callout.run())
                running.callback(self._callout.cancel)
                # Clients that connected before the callout started would never get an answer.
                await system.disconnect(lambda client: "authorized_user" not in client)
            self._running = running.pop_all()
        if self._renewals:
            self._renewals.accepted()

    def _is_locked(self) -> bool:
        return self._authenticator is not None and self._authenticator.is_locked()

    async def _spawn(self, running: contextlib.AsyncExitStack, signer: Signer | None) -> None:
        self._health = BrokerHealth(self._log, self._options.connections)
        self._health.check_room()
        settings = config.server_config(self._folder, self._listen, self._options)
        if signer or (self._listen.password and not self._authenticator):
            settings |= config.authorization(self._listen, signer.issuer if signer else None)
        certificate = self._renewals.current if self._renewals else None
        config.write_files(self._folder, settings, certificate)
        config_file = self._folder / config.CONFIG_FILE
        self._process = await process.spawn(self._binary, config_file, self._log)
        running.push_async_callback(process.end, self._process)

    async def _watch(self) -> str:
        """Returns why the server needs a restart, or raises what is wrong with it."""
        while True:
            if reason := await self._follow_credentials():
                return reason
            if self._renewals:
                if self._renewals.take_new():
                    return "with its new certificate"
                self._report("mqtt_certificate", self._renewals.problem)
            trouble, fullness = self._health.problem(), await self._queue.keep_within_limits()
            self._report("embedded_broker", trouble or fullness)
            await self._queue.rewind_if_absent()
            for _ in range(_TICKS_PER_ROUND):
                if self._process.returncode is not None:
                    raise BrokerError(f"it ended with status {self._process.returncode}")
                await self._queue.track_session()
                await asyncio.sleep(_TICK_SECONDS)

    async def _follow_credentials(self) -> str | None:
        if not self._authenticator:
            return None
        if not self._system:
            return "to ask for credentials" if await asyncio.to_thread(self._is_locked) else None
        if self._callout.done():
            raise BrokerError(f"logins failed: {self._callout.exception()!r}")
        revoked = await asyncio.to_thread(self._authenticator.newly_revoked)
        if len(revoked) > _MAX_DISCONNECTS:
            return "to disconnect revoked devices"
        # Disconnect each twice, since a login may have been in progress the first time.
        due, self._just_revoked = revoked | self._just_revoked, revoked
        for username in due:
            await self._system.disconnect(lambda _client: True, username)
        return None
