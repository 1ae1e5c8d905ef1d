"""Enrolling and discharging residents, and giving them devices."""

import json
import unicodedata
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from ingest.messages import EARLIEST_TIME, checked_id
from sleepward.notify.live_states import announce_no_state
from sleepward.service import alert_desk, device_watch
from sleepward.service.home import Change
from sleepward.service.review import review
from sleepward.service.routing import subject_called
from sleepward.service.scoring import load_stream, score
from storage import devices, progress, summaries
from storage import epochs as epoch_store
from storage.devices import Assignment
from storage.influx_schema import subject_point
from storage.subjects import Subject, save_subject, subject_by_key
from stream_scoring.batching import check_main_scorer
from stream_scoring.checkpoint import REWIND_SECONDS, checkpoint
from stream_scoring.daily.records import DiaryEntry
from stream_scoring.epochs import Epoch
from stream_scoring.errors import ConflictError, InputError, NotFoundError

MAX_MOVED_DAYS = 31


def _one_line(text: str) -> str:
    if any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in text):
        raise ValueError("must be one line, without control characters")
    return text.strip()


Text = Annotated[str, Field(max_length=100), AfterValidator(_one_line)]


def _spec(spec: str) -> str:
    if "model" in spec.lower():
        # The API must not open files of the server, and a resident must not depend on one.
        raise ValueError("a model file can be chosen only in the settings, for a site")
    if spec:
        check_main_scorer(spec)
    return spec


Spec = Annotated[str, Field(max_length=200), AfterValidator(_spec)]


class Details(BaseModel):
    """What is left out stays as it was. An empty name, room or scorer removes it."""

    model_config = ConfigDict(extra="forbid")

    display_name: Text | None = None
    room: Text | None = None
    scorer: Spec | None = Field(None, description="In place of the site's")
    rest_scorer: Spec | None = None
    active_at_night: bool | None = Field(None, description="Alert when up for long at night")
    not_up: bool | None = Field(None, description="Alert when not up at the usual time")


def enrol(change: Change, site: str, resident_id: str, details: Details) -> Subject:
    """Add a resident, change one, or take a discharged one back.

    Enrolling a device's own id names the person who wears it, and keeps their history.
    """
    subject = subject_called(change, checked_id(site, "site"), checked_id(resident_id, "resident"))
    given = details.model_dump(exclude_none=True)
    texts: dict[str, Any] = {
        name: given.pop(name) or None for name in Subject._fields if name in given
    }
    policy = json.dumps(json.loads(subject.policy) | given)
    subject = subject._replace(
        **texts, enrolled=True, watched=True, discharged_at=None, policy=policy
    )
    if state := progress.get_progress(change.db, subject.key):
        state.review_newest = 0  # an opt-in may bring the next review forward
        progress.save_progress(change.db, [state])
    return _save(change, subject)


def assign(change: Change, resident: Subject, device: str, since: int | None = None) -> None:
    """The resident wears `device`, and no other, from `since`.

    Epochs from then on that are already stored move to their rightful owner.
    """
    since = _checked_time(change, since)
    if not resident.enrolled or resident.discharged_at:
        raise ConflictError(f"enrol {resident.id} before giving them a device")
    checked_id(device, "device")
    for other in _devices_held(change, resident, since):
        if other != device:
            release(change, resident.site, other, since)
    _hand_over(change, resident, device, since)


def release(change: Change, site: str, device: str, since: int | None = None) -> None:
    """Nobody wears `device` from `since`. What it still sends is kept apart, and alerts nobody."""
    if devices.get_device(change.db, site, device) is None:
        raise NotFoundError(f"site {site!r} has no device {device!r}")
    spare = subject_called(change, site, device)
    number = 0
    while spare.enrolled:
        number += 1
        spare = subject_called(change, site, f"{device[:50]}-spare{number}")
    _hand_over(change, _unwatch(change, spare), device, _checked_time(change, since))


def discharge(change: Change, resident: Subject, at: int | None = None) -> Subject:
    """Free their device, finish their last night and end their alerts. Their history stays."""
    at = _checked_time(change, at)
    if at > change.time:
        raise InputError("a discharge cannot be entered ahead of time")
    if resident.discharged_at:
        return resident
    resident = _unwatch(change, resident._replace(enrolled=True, discharged_at=at))
    for device in _devices_held(change, resident, at):
        release(change, resident.site, device, at)
    score(change, {resident: ()}, close=True)
    if state := progress.get_progress(change.db, resident.key):
        review(change, resident, state, close=True)
        progress.save_progress(change.db, [state])
    return resident


def add_diary(change: Change, resident: Subject, entries: list[DiaryEntry]) -> None:
    """An entry sets a night's bed and get-up times if it comes before that night is final."""
    for entry in entries:
        if not 0 < entry.get_up_time - entry.bed_time <= 86_400:
            raise InputError("a get-up time must follow its bed time by at most 24 h")
        summaries.add_diary_entry(change.db, resident.key, entry)


def _save(change: Change, subject: Subject) -> Subject:
    save_subject(change.db, subject)
    change.to_influx([subject_point(subject, change.stamp())])
    return subject


def _unwatch(change: Change, subject: Subject) -> Subject:
    alert_desk.resolve_all(change, subject)
    announce_no_state(change, subject)
    return _save(change, subject._replace(watched=False))


def _checked_time(change: Change, time: int | None) -> int:
    if time is not None and not EARLIEST_TIME <= time <= change.time + 366 * 86_400:
        raise InputError("the time must lie between the year 2000 and a year from now")
    return change.time if time is None else time


def _devices_held(change: Change, resident: Subject, since: int) -> Iterator[str]:
    """The devices that are the resident's until further notice."""
    held = devices.devices_ever_assigned_to(change.db, resident.key)
    if devices.get_device(change.db, resident.site, resident.id) and resident.id not in held:
        held.append(resident.id)
    for device in held:
        history = devices.assignments_of(change.db, resident.site, device)
        if device == resident.id:
            history.insert(0, Assignment(0, resident.key))
        last = max(place for place, step in enumerate(history) if step.subject == resident.key)
        if last == len(history) - 1:
            yield device
        else:
            _refuse_if_before(change, resident.site, device, history[last + 1], since)


def _refuse_if_before(change: Change, site: str, device: str, step: Assignment, since: int) -> None:
    if since < step.since:
        when = datetime.fromtimestamp(step.since, change.zone(site)).isoformat()
        raise ConflictError(f"device {device} changed hands at {when}; choose that time or later")


def _hand_over(change: Change, wearer: Subject, device: str, since: int) -> None:
    db, site = change.db, wearer.site
    if history := devices.assignments_of(db, site, device):
        _refuse_if_before(change, site, device, history[-1], since)
    former_key = devices.wearer_of(db, site, device, epoch_store.END_OF_TIME)
    if former_key == wearer.key:
        return
    former = subject_by_key(db, former_key) if former_key else None
    devices.add_assignment(db, site, device, Assignment(since, wearer.key))
    device_watch.hand_over(change, site, device, former)
    if former and not former.enrolled:
        former = _unwatch(change, former)
    if former and (moved := _take_back(change, former, since)):
        score(change, {wearer: moved})
        change.counts["epochs_stored"] -= len(moved)


def _take_back(change: Change, subject: Subject, since: int) -> list[Epoch]:
    """Remove a subject's epochs from `since` on, with all that was made from them."""
    db, key = change.db, subject.key
    last, state = epoch_store.last_epoch_time(db, key), progress.get_progress(db, key)
    if last is None or state is None or last < since:
        return []
    if last - epoch_store.next_epoch_time(db, key, since) > MAX_MOVED_DAYS * 86_400:
        raise ConflictError(f"that would move more than {MAX_MOVED_DAYS} days of stored epochs")
    moved = epoch_store.read_epochs(db, key, since)
    stream = load_stream(change, subject)
    epoch_store.delete_epochs(db, key, since)
    # The monitor starts over on what is left, and finds again the nights that were theirs.
    progress.forget(db, key, "monitors", "streams", "progress")
    first_touched = datetime.fromtimestamp(since, change.zone(subject.site)) - timedelta(days=2)
    summaries.delete_summaries(db, key, first_touched.date().isoformat())
    alert_desk.resolve_all(change, subject, raised_from=since)
    last = epoch_store.last_epoch_time(db, key)
    if last is not None:
        recent = epoch_store.read_epochs(db, key, last - REWIND_SECONDS)
        stream.cut(since, recent)
        progress.save_checkpoints(db, "streams", [(key, checkpoint(stream))])
        newest = recent[-1].time + recent[-1].seconds
        binned = state.binned_through
        progress.save_progress(
            db, [progress.Progress(key, state.first, newest, binned_through=binned)]
        )
        score(change, {subject: ()})
    return moved
