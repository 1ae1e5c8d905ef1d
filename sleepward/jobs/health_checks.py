"""Health checks for what no single step would notice: disk, clock, targets and outbox."""

import asyncio
import contextlib
import shutil
from collections import deque

from sleepward.alerts import clock_jumps
from sleepward.alerts.notices import MQTT_CHANNEL, RETAINED_CHANNEL, channel_of, has_misnamed_unit
from sleepward.runtime.clock import JUMP_SECONDS, Now
from sleepward.runtime.context import Context, ReadTransaction
from sleepward.runtime.status import Status
from storage import outbox
from storage.influx.schema import CHANNEL as INFLUX_CHANNEL
from storage.journal import JOURNAL_ERRORS
from storage.tables.dead_letters import add_dead_letter
from stream_scoring.daily.clock import say_duration

MEGABYTE = 10**6
LOW_DISK_BYTES = 500 * MEGABYTE
# On a full disk, drop waiting points first: unlike epochs, they can be rebuilt.
LOW_DISK_OUTBOX_BYTES = 50 * MEGABYTE
BEHIND_SECONDS = 600
JUMP_SHOWS_SECONDS = 3600
# Time to notice that a target was renamed or taken out by mistake.
UNWANTED_SECONDS = 86_400

_ROUND_SECONDS = 2.0
_SAMPLE_SECONDS, _SAMPLES = 30, 2880


class HealthChecks:
    def __init__(self, context: Context, status: Status) -> None:
        self._context, self._status = context, status
        self._samples: deque[tuple[float, int]] = deque(maxlen=_SAMPLES)  # uptime, newest entry
        self._units_due = 0.0

    async def run(self) -> None:
        while True:
            # JournalWriter reports a journal that cannot be written.
            with contextlib.suppress(*JOURNAL_ERRORS, OSError):
                await asyncio.to_thread(self.check)
            await asyncio.sleep(_ROUND_SECONDS)

    def check(self) -> None:
        """One round. It reports before it writes, and writes only if there is something to do."""
        self._status.expire()
        is_low = self._check_disk()
        with self._context.read() as tx:
            self._status.clock_jump_seconds.set(tx.now.jumps.recent)
            self._status.report("clock", _clock_problem(tx.now))
            totals, jumped = outbox.totals(tx.db), clock_jumps.is_pending(tx)
            unwanted = {name for name in totals if totals[name].entries and self._is_unwanted(name)}
            self._check_outbox(tx, totals, unwanted)
            self._check_units(tx)
        if jumped:
            with self._context.write() as tx:
                clock_jumps.follow(tx)
        for channel, total in totals.items():
            self._expire_unwanted(channel, total, tx.now.uptime, is_unwanted=channel in unwanted)
        limit = round(self._context.settings.influx_outbox_megabytes * MEGABYTE)
        limit = min(limit, LOW_DISK_OUTBOX_BYTES) if is_low else limit
        if INFLUX_CHANNEL in totals and totals[INFLUX_CHANNEL].bytes > limit:
            with self._context.write() as tx:
                tx.counts["outbox_dropped"] += outbox.trim(tx.db, INFLUX_CHANNEL, limit)

    def _check_disk(self) -> bool:
        path = self._context.journal.path
        free = shutil.disk_usage(path.parent).free
        # A large journal grows fast, and needs an earlier warning.
        is_low = free < max(LOW_DISK_BYTES, path.stat().st_size / 10)
        self._status.disk_free_bytes.set(free)
        problem = "the data folder's disk is nearly full; once it is full, nothing is taken in"
        self._status.report("disk", problem if is_low else None)
        return is_low

    def _check_outbox(
        self, tx: ReadTransaction, totals: dict[str, outbox.Total], unwanted: set[str]
    ) -> None:
        if not self._samples or tx.now.uptime - self._samples[-1][0] >= _SAMPLE_SECONDS:
            self._samples.append((tx.now.uptime, outbox.newest_id(tx.db)))
        problems = []
        for channel, total in totals.items():
            delay = self._delay(tx, channel) if total.entries else 0
            self._status.outbox_delay_seconds.labels(channel).set(delay)
            if channel in unwanted:
                problems.append(
                    f"{channel} is no longer in the settings, and what waits for it is dropped"
                    " after a day"
                )
            elif delay > BEHIND_SECONDS:
                problems.append(f"{channel} is more than {BEHIND_SECONDS // 60} min behind")
        self._status.report("outbox", "; ".join(problems) or None)
        if self._context.settings.influx:
            has_gap = INFLUX_CHANNEL in totals and totals[INFLUX_CHANNEL].dropped
            problem = "waiting points were dropped; run `sleepward rebuild-influx`"
            self._status.report(f"{INFLUX_CHANNEL}:gap", problem if has_gap else None)

    def _check_units(self, tx: ReadTransaction) -> None:
        if tx.now.uptime < self._units_due:
            return
        self._units_due = tx.now.uptime + _SAMPLE_SECONDS
        problem = "nobody lives in one of its units, and another unit has no target; check `units`"
        for target in tx.settings.notify:
            if target.units:
                is_misnamed = has_misnamed_unit(tx, target)
                self._status.report(f"{channel_of(target)}:units", problem if is_misnamed else None)

    def _delay(self, tx: ReadTransaction, channel: str) -> float:
        """How long the oldest entry has waited at least. Postponed entries do not count."""
        oldest = outbox.oldest_id(tx.db, channel, tx.time - BEHIND_SECONDS)
        seen = (uptime for uptime, newest in self._samples if oldest and oldest <= newest)
        return tx.now.uptime - next(seen, tx.now.uptime)

    def _is_unwanted(self, channel: str) -> bool:
        settings = self._context.settings
        if channel == INFLUX_CHANNEL:
            return not settings.influx
        return channel not in (MQTT_CHANNEL, RETAINED_CHANNEL, *map(channel_of, settings.notify))

    def _expire_unwanted(
        self, channel: str, total: outbox.Total, uptime: float, *, is_unwanted: bool
    ) -> None:
        if is_unwanted != (total.unwanted_since is not None):
            with self._context.write() as tx:
                outbox.set_unwanted(tx.db, channel, uptime if is_unwanted else None)
        elif total.unwanted_since is not None and uptime - total.unwanted_since > UNWANTED_SECONDS:
            with self._context.write() as tx:
                dropped = outbox.trim(tx.db, channel, 0)
                tx.counts["outbox_dropped"] += dropped
                reason = f"{dropped} dropped, since it is no longer in the settings"
                add_dead_letter(tx.db, tx.time, channel, reason, b"")


def _clock_problem(now: Now) -> str | None:
    """Shown for an hour, or until the clock has reached the time that it went back from."""
    step, since = now.jumps.recent, now.uptime - now.jumps.uptime
    if abs(step) <= JUMP_SECONDS or since > max(JUMP_SHOWS_SECONDS, -step):
        return None
    size = f"{abs(step) / 86_400:.0f} days" if abs(step) > 172_800 else say_duration(abs(step) / 60)
    return f"the server's clock jumped {size} {'forward' if step > 0 else 'back'}; check it"
