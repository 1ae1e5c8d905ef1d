"""Holds `max_devices` against messages before they are queued, as routing does for the others."""

from collections.abc import Sequence

from ingest.messages.delivery import Delivery, Rejection
from ingest.messages.fields import ids_of
from sleepward.runtime.context import WriteTransaction
from sleepward.runtime.status import Status
from storage.tables import devices
from storage.tables.erasures import erased_spans
from stream_scoring.errors import InputError

_REFUSAL_SHOWS_SECONDS = 3600


class TooManyDevicesError(InputError):
    def __init__(self, limit: int) -> None:
        super().__init__(f"too many devices: this one is new, and max_devices is {limit:,}")


def register_senders(tx: WriteTransaction, deferred: Sequence[Delivery]) -> set[str]:
    """Returns the topics for which there is no room. The others' messages are sure of theirs."""
    ids = {topic: ids_of(topic) for topic in dict.fromkeys(each.topic for each in deferred)}
    known = devices.look_up(tx.db, set(ids.values()))
    new = [each for each in dict.fromkeys(ids.values()) if each not in known]
    room = max(0, tx.settings.max_devices - devices.count_devices(tx.db)) if new else 0
    for site, device in new[:room]:
        if not erased_spans(tx.db, site, device):  # erased epochs must not bring its id back
            devices.save_device(tx.db, devices.Device(site, device))
    refused = set(new[room:])
    return {topic for topic, each in ids.items() if each in refused}


def report_refusals(status: Status, rejected: Sequence[Rejection]) -> None:
    if any(isinstance(each.error, TooManyDevicesError) for each in rejected):
        problem = (
            "new devices were refused within the last hour; raise max_devices, or find the"
            " gateway that invents ids in `sleepward dead-letters`"
        )
        status.report("max_devices", problem, for_seconds=_REFUSAL_SHOWS_SECONDS)
