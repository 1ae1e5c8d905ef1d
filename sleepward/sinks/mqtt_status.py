"""Says on the broker whether Sleepward runs, with a will for when it dies or is cut off."""

import asyncio
import contextlib
import json
import time

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import connect
from ingest.mqtt.errors import HungUpError, MqttError
from sleepward.runtime.status import Status
from sleepward.settings import Settings

_ONLINE, _OFFLINE = (json.dumps({"online": value}).encode() for value in (True, False))
_TIMEOUT_SECONDS, _GOODBYE_SECONDS = 20, 1
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 30.0
_STEADY_SECONDS, _LONGEST_PAUSE_SECONDS = 60, 3600


class StatusPublisher:
    """On a connection of its own, since a broker that objects to a will refuses the login."""

    def __init__(self, settings: Settings, status: Status, broker: BrokerAddress) -> None:
        self._settings, self._status, self._broker = settings, status, broker
        self._topic = f"sleepward/status/{settings.mqtt_client_id}"
        self._pause = _FIRST_RETRY_SECONDS

    async def run(self) -> None:
        is_wanted, delay = self._settings.mqtt_status, _FIRST_RETRY_SECONDS
        while is_wanted or (is_wanted is None and self._settings.mqtt_publish):
            try:
                if self._status.is_ready:  # or else the cause is reported already
                    began = time.monotonic()
                    await self._stay_online()
                    delay = self._pause_after(time.monotonic() - began)
            except MqttError as error:
                self._report(f"cannot publish to {self._topic}: {error}")
                delay = min(delay * 2, _LAST_RETRY_SECONDS)
            await asyncio.sleep(delay)

    def _pause_after(self, seconds_online: float) -> float:
        """Where a login has one connection, this one and the service's throw each other off."""
        longer = min(self._pause * 2, _LONGEST_PAUSE_SECONDS)
        self._pause = longer if seconds_online < _STEADY_SECONDS else _FIRST_RETRY_SECONDS
        return self._pause

    async def _stay_online(self) -> None:
        try:
            await self._hold_connection(retain=True)
        except HungUpError:  # as a broker does that retains nothing
            await self._hold_connection(retain=False)

    async def _hold_connection(self, *, retain: bool) -> None:
        """Returns once a connection that worked is lost."""
        client_id, will = f"{self._settings.mqtt_client_id}-status", (self._topic, _OFFLINE, retain)
        async with connect(self._broker, client_id, _TIMEOUT_SECONDS, will) as connection:
            try:
                (answer,) = await connection.publish_all([(self._topic, _ONLINE, retain)])
                if answer.is_failure:
                    raise MqttError(f"the broker refuses it ({answer})")
                self._report(None)
                with contextlib.suppress(MqttError):
                    await connection.wait_until(lambda: False, forever=True)
            except asyncio.CancelledError:  # an orderly end discards the will
                with contextlib.suppress(MqttError, TimeoutError):
                    async with asyncio.timeout(_GOODBYE_SECONDS):
                        await connection.publish_all([will])
                raise

    def _report(self, problem: str | None) -> None:
        say = self._status.report if self._settings.mqtt_status else self._status.note
        say("mqtt_status", problem)
