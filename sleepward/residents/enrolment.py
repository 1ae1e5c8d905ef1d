"""Enrolling and discharging residents, and giving them devices."""

import json
import unicodedata
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from ingest.messages.fields import EARLIEST_TIME, checked_id
from sleepward.processing.aggregation import aggregate
from sleepward.processing.processor import score_and_store
from sleepward.processing.scoring import Mode
from sleepward.processing.subjects import save_and_announce, subject_called
from sleepward.residents.assignments import Reassignment, unwatch
from sleepward.residents.away import end_at_discharge
from sleepward.residents.epoch_moves import MAX_MOVED_DAYS, Move
from sleepward.runtime.context import WriteTransaction
from storage.tables import devices, progress
from storage.tables.epochs import END_OF_TIME
from storage.tables.subjects import Subject, list_units, plain_unit, subject_by_key
from stream_scoring.daily.spans import Span
from stream_scoring.engine.batching import check_main_scorer
from stream_scoring.errors import ConflictError, InputError, NotFoundError


def one_line(text: str) -> str:
    if any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in text):
        raise ValueError("must be one line, without control characters")
    return text.strip()


Text = Annotated[str, Field(max_length=100), AfterValidator(one_line)]


def _spec(spec: str) -> str:
    if "model" in spec.lower():
        # The API must not open files of the server, and a resident must not depend on one.
        raise ValueError("a model file can be chosen only in the settings, for a site")
    if spec:
        check_main_scorer(spec)
    return spec


Spec = Annotated[str, Field(max_length=200), AfterValidator(_spec)]


class Details(BaseModel):
    """What is left out stays as it was. An empty name, room, unit or scorer removes it."""

    model_config = ConfigDict(extra="forbid")

    display_name: Text | None = None
    room: Text | None = None
    unit: Text | None = Field(None, description="A corridor or another part of the site")
    scorer: Spec | None = Field(None, description="In place of the site's")
    rest_scorer: Spec | None = None
    active_at_night: bool | None = Field(None, description="Alert when up for long at night")
    not_up: bool | None = Field(None, description="Alert when not up at the usual time")


def enrol(tx: WriteTransaction, site: str, resident_id: str, details: Details) -> Subject:
    """Add a resident, change one, or take a discharged one back.

    Enrolling a device's own id names the person who wears it, and keeps their history.
    """
    subject = subject_called(tx, checked_id(site, "site"), checked_id(resident_id, "resident"))
    given = details.model_dump(exclude_none=True)
    texts: dict[str, Any] = {
        name: given.pop(name) or None for name in Subject._fields if name in given
    }
    if texts.get("unit"):
        texts["unit"] = _known_spelling(tx, subject, texts["unit"])
    policy = json.dumps(json.loads(subject.policy) | given)
    subject = subject._replace(
        **texts, enrolled=True, watched=True, discharged_at=None, policy=policy
    )
    if state := progress.get_progress(tx.db, subject.key):
        state.aggregation_newest = 0  # a newly enabled alert may be due at once
        progress.save_progress(tx.db, [state])
    return save_and_announce(tx, subject)


def _known_spelling(tx: WriteTransaction, subject: Subject, unit: str) -> str:
    """Otherwise "east" beside "East" would hide a resident from that unit's view and targets."""
    others = list_units(tx.db, subject.site, without=subject.key)
    return next((known for known in others if plain_unit(known) == plain_unit(unit)), unit)


def assign(
    tx: WriteTransaction,
    resident: Subject,
    device: str,
    since: int | None = None,
    until: int | None = None,
) -> list[Move]:
    """The resident wears `device`, and no other, from `since`, whatever was recorded before.

    Stored epochs move to their rightful owner. Without `until`, later plans for the device or the
    resident are dropped.
    """
    change = Reassignment(tx, resident.site)
    give(change, resident, device, worn_span(tx, since, until))
    return change.apply()


def give(change: Reassignment, resident: Subject, device: str, span: Span) -> None:
    if not resident.enrolled or (resident.discharged_at or span.end) < span.end:
        raise ConflictError(f"enrol {resident.id} before giving them a device")
    change.give(checked_id(device, "device"), resident, span)


def release(
    tx: WriteTransaction, site: str, device: str, since: int | None = None, until: int | None = None
) -> list[Move]:
    """Nobody wears `device` from `since`. Its later epochs go to an unwatched spare subject."""
    _check_known(tx, site, device)
    change = Reassignment(tx, site)
    change.free(device, worn_span(tx, since, until))
    return change.apply()


def swap(
    tx: WriteTransaction,
    site: str,
    pair: tuple[str, str],
    since: int | None = None,
    until: int | None = None,
) -> list[Move]:
    """Whoever is recorded as wearing each device at `since` wears the other from then on."""
    if pair[0] == pair[1]:
        raise InputError("a swap needs two different devices")
    span, change, wearers = worn_span(tx, since, until), Reassignment(tx, site), []
    for device in pair:
        _check_known(tx, site, device)
        key = devices.wearer_of(tx.db, site, device, span.start)
        wearer = subject_by_key(tx.db, key) if key else None
        wearers.append(wearer if wearer and wearer.enrolled else None)
    if not any(wearers):
        raise ConflictError(f"no resident wore {pair[0]} or {pair[1]} at that time")
    for device, wearer in zip(pair, reversed(wearers), strict=True):
        if wearer is None:
            change.free(device, span)
        elif wearer.discharged_at and span.end > wearer.discharged_at:
            raise ConflictError(f"{wearer.id} has been discharged; end the swap by that time")
        else:
            change.give(device, wearer, span)
    return change.apply()


def worn_span(tx: WriteTransaction, since: int | None, until: int | None = None) -> Span:
    since = checked_time(tx, since)
    if until is None:
        return Span(since, END_OF_TIME)
    if not max(since + 1, tx.time - MAX_MOVED_DAYS * 86_400) <= until <= tx.time:
        raise InputError(
            f"the end must follow the start, and lie in the last {MAX_MOVED_DAYS} days"
        )
    return Span(since, until)


def _check_known(tx: WriteTransaction, site: str, device: str) -> None:
    if devices.get_device(tx.db, site, device) is None:
        raise NotFoundError(f"site {site!r} has no device {device!r}")


def discharge(tx: WriteTransaction, resident: Subject, at: int | None = None) -> Subject:
    """Free their device, finish their last night and end their alerts. Their history stays."""
    at = checked_time(tx, at)
    if at > tx.time:
        raise InputError("a discharge cannot be entered ahead of time")
    if resident.discharged_at:
        return resident
    resident = unwatch(tx, resident._replace(enrolled=True, discharged_at=at))
    resident = end_at_discharge(tx, resident, at)
    change = Reassignment(tx, resident.site)
    change.take_from(resident, Span(at, END_OF_TIME))
    change.apply()
    score_and_store(tx, {resident: ()}, Mode(close=True))
    if state := progress.get_progress(tx.db, resident.key):
        aggregate(tx, resident, state, close=True)
        progress.save_progress(tx.db, [state])
    return resident


def checked_time(tx: WriteTransaction, time: int | None) -> int:
    if time is not None and not EARLIEST_TIME <= time <= tx.time + 366 * 86_400:
        raise InputError("the time must lie between the year 2000 and a year from now")
    return tx.time if time is None else time
