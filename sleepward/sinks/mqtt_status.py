"""Says on the broker whether Sleepward runs, with a will for when it dies or is cut off."""

import asyncio
import contextlib
import json
import logging

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import connect
from ingest.mqtt.errors import HungUpError, MqttError
from sleepward.runtime.status import Status
from sleepward.settings import Settings

logger = logging.getLogger(__name__)

_ONLINE, _OFFLINE = (json.dumps({"online": value}).encode() for value in (True, False))
_TIMEOUT_SECONDS, _GOODBYE_SECONDS = 20, 1
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 30.0


class StatusPublisher:
    """On a connection of its own, since a broker that objects to a will refuses the login."""

    def __init__(self, settings: Settings, status: Status, broker: BrokerAddress) -> None:
        self._settings, self._status, self._broker = settings, status, broker
        self._topic = f"sleepward/status/{settings.mqtt_client_id}"
        self._delay, self._last_problem = _FIRST_RETRY_SECONDS, ""

    async def run(self) -> None:
        is_wanted = self._settings.mqtt_status
        while is_wanted or (is_wanted is None and self._settings.mqtt_publish):
            try:
                if self._status.is_ready:  # or else the cause is reported already
                    await self._stay_online()
            except MqttError as error:
                self._report(f"cannot publish to {self._topic}: {error}")
                self._delay = min(self._delay * 2, _LAST_RETRY_SECONDS)
            await asyncio.sleep(self._delay)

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
                self._delay = _FIRST_RETRY_SECONDS
                self._report("")
                with contextlib.suppress(MqttError):
                    await connection.wait_until(lambda: False, forever=True)
            except asyncio.CancelledError:  # an orderly end discards the will
                with contextlib.suppress(MqttError, TimeoutError):
                    async with asyncio.timeout(_GOODBYE_SECONDS):
                        await connection.publish_all([will])
                raise

    def _report(self, problem: str) -> None:
        if self._settings.mqtt_status:
            self._status.report("mqtt_status", problem or None)
        elif problem and problem != self._last_problem:
            logger.warning("mqtt_status: %s", problem)
        self._last_problem = problem
