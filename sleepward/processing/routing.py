"""Route: from each device's messages to each subject's epochs.

A subject is a resident, or else stands in for the unknown wearer of an unassigned device.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from operator import attrgetter

from ingest.admission import Batch
from ingest.messages.epochs import DeviceEpochs, EpochsMessage
from ingest.messages.fields import ClockError, ids_of
from sleepward.alerts.device_health import note_clock_error, note_data, note_living_sites
from sleepward.processing.device_limit import TooManyDevicesError
from sleepward.processing.erased import is_erased, without_erased
from sleepward.processing.raw_samples import add_samples
from sleepward.processing.set_aside import reject
from sleepward.processing.subjects import save_and_announce, spare_subject, subject_called
from sleepward.processing.totals import counts_from_totals
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.tables import devices
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.epochs import Epoch

_ids_of = attrgetter("site", "device")


def route(tx: WriteTransaction, batch: Batch) -> dict[Subject, list[Epoch]]:
    """Also rejects new devices past `max_devices`, and turns raw samples and totals into epochs."""
    messages = batch.admitted
    ids = dict.fromkeys(map(_ids_of, messages))
    known, limit = devices.look_up(tx.db, ids), tx.settings.max_devices
    new = [each for each in ids if each not in known]
    refused = set(new[max(0, limit - devices.count_devices(tx.db)) :] if new else ())
    arrived, accepted = [], 0
    for message in messages:
        is_last_part = message.part.number + 1 == message.part.of
        if not refused or _ids_of(message) not in refused:
            accepted += is_last_part  # a message in parts counts once
            if isinstance(content := message.content(), DeviceEpochs):
                totals = message.totals
                arrived.append(counts_from_totals(tx, content, totals) if totals else content)
            elif not is_erased(tx, content.site, content.device, content.samples.start):
                arrived.append(add_samples(tx, content))
        elif is_last_part:
            reject(tx, message.delivery, TooManyDevicesError(limit))
    tx.counts["messages_accepted"] += accepted
    arrivals = route_epochs(tx, arrived, known)
    if not tx.now.doubtful:  # or else the wrong clock may be ours
        mistimed = {d.topic: error for d, error in batch.rejected if isinstance(error, ClockError)}
        for topic, error in mistimed.items():
            _route_clock_error(tx, topic, error)
    return arrivals


def likely_arrivals(tx: ReadTransaction, batch: Batch) -> dict[Subject, list[Epoch]]:
    """What `route` gives in the usual case. This changes nothing."""
    known = devices.look_up(tx.db, set(map(_ids_of, batch.admitted)))
    arrivals = defaultdict[Subject, list[Epoch]](list)
    for message in batch.admitted:
        if isinstance(message.body, EpochsMessage) and not message.totals:
            sender = known.get(ids := _ids_of(message))
            wearer = (sender and sender.last_wearer) or Subject.unsaved(*ids)
            arrivals[wearer] += message.body.epochs(message.part)
    return arrivals


def _route_clock_error(tx: WriteTransaction, topic: str, error: ClockError) -> None:
    """Registers a new device as a valid message would, so that its alert has a subject."""
    site, device_id = ids_of(topic)
    device = devices.get_device(tx.db, site, device_id)
    if device is None:
        if devices.count_devices(tx.db) >= tx.settings.max_devices:
            return
        devices.save_device(tx.db, device := devices.Device(site, device_id))
    assignments = devices.assignments_of(tx.db, site, device_id)
    if _wearer(assignments, tx.time) is None:
        _assign_own_subject(tx, site, device_id, is_assigned_later=bool(assignments))
    note_clock_error(tx, device, error)


def route_epochs(
    tx: WriteTransaction,
    arrived: list[DeviceEpochs],
    known: dict[tuple[str, str], devices.Sender] | None = None,
) -> dict[Subject, list[Epoch]]:
    """Also records that each device has been heard from, which ends alerts about its silence."""
    is_live = known is not None
    if known is None:
        known = devices.look_up(tx.db, {(data.site, data.device) for data in arrived})
    arrivals, living_sites = defaultdict[Subject, list[Epoch]](list), set()
    for data in without_erased(tx, arrived):
        ids = data.site, data.device
        if (sender := known.get(ids)) is None:
            sender = known[ids] = devices.Sender(devices.Device(*ids), last_wearer=None, since=0)
            devices.save_device(tx.db, sender.device)
        if data.epochs:
            for subject, epochs in _by_wearer(tx, sender, data.epochs):
                arrivals[subject] += epochs
        if note_data(tx, sender.device, data):
            living_sites.add(data.site)
    devices.update_devices(tx.db, known.values(), tx.time, may_wait=is_live)
    note_living_sites(tx, living_sites)
    return arrivals


def _by_wearer(
    tx: WriteTransaction, sender: devices.Sender, epochs: list[Epoch]
) -> Iterator[tuple[Subject, list[Epoch]]]:
    """Each epoch goes to whoever wore the device when it began, however late it arrives."""
    if sender.last_wearer and sender.since <= epochs[0].time:
        yield sender.last_wearer, epochs
        return
    site, device = sender.device.site, sender.device.id
    assignments = devices.assignments_of(tx.db, site, device)
    if _wearer(assignments, epochs[0].time) is None:
        own = _assign_own_subject(tx, site, device, is_assigned_later=bool(assignments))
        assignments.insert(0, own)
    for key, theirs in groupby(epochs, lambda epoch: _wearer(assignments, epoch.time)):
        assert key is not None
        yield subject_by_key(tx.db, key), list(theirs)


def _assign_own_subject(
    tx: WriteTransaction, site: str, device: str, *, is_assigned_later: bool
) -> devices.Assignment:
    """An unassigned device's epochs go to the subject with its id, unless that is someone else."""
    subject = subject_called(tx, site, device)
    other_devices = set(devices.devices_ever_assigned_to(tx.db, subject.key)) - {device}
    if subject.discharged_at or other_devices:
        subject = spare_subject(tx, site, device)
    if is_assigned_later and not subject.enrolled:
        subject = save_and_announce(tx, subject._replace(watched=False))
    devices.add_assignment(tx.db, site, device, assignment := devices.Assignment(0, subject.key))
    return assignment


def _wearer(assignments: list[devices.Assignment], time: int) -> int | None:
    place = bisect_right(assignments, time, key=lambda assignment: assignment.since)
    return assignments[place - 1].subject if place else None
