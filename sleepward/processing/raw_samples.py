"""Gathers raw samples in the journal until they make an epoch."""

from collections.abc import Iterator

from ingest.messages.epochs import DeviceEpochs
from ingest.messages.raw import DeviceSamples
from sleepward.runtime.context import WriteTransaction
from storage.tables import raw
from storage.tables.raw import Chunk, Slot
from stream_scoring.epochs import Epoch
from stream_scoring.raw.samples import Grid, OpenEpoch

_CHUNKS_PER_SLICE = 40
_SLOTS_PER_SLICE = 200
# A device may report the rate that it measured, which wavers.
_SAME_RATE = 0.05


def add_samples(tx: WriteTransaction, message: DeviceSamples) -> DeviceEpochs:
    """The epochs that this message completes, which may be none."""
    site, device, samples, seconds, battery = message
    origin = raw.get_origin(tx.db, site, device)
    if origin is None and tx.settings.settle_seconds:
        # Epochs begin at the earliest sample, and that may be in a later message.
        raw.add_chunk(tx.db, site, device, Chunk(samples, seconds), tx.now.listening)
        return DeviceEpochs(site, device, [], battery)
    return DeviceEpochs(site, device, _add(tx, site, device, Chunk(samples, seconds)), battery)


def overdue_epochs(tx: WriteTransaction) -> list[DeviceEpochs]:
    """Some of the epochs of new devices that have settled, and of those whose grace has ended."""
    db, settings, now = tx.db, tx.settings, tx.now.listening
    if ids := raw.device_with_settled_chunks(db, now - settings.settle_seconds):
        chunks = raw.take_chunks(db, *ids, _CHUNKS_PER_SLICE)
        return [DeviceEpochs(*ids, _add(tx, *ids, chunk), None) for chunk in chunks]
    expired = raw.take_expired_slots(db, now - settings.grace_seconds, _SLOTS_PER_SLICE)
    return [
        DeviceEpochs(slot.site, slot.device, list(_finish_incomplete(slot)), None)
        for slot in expired
    ]


def _add(tx: WriteTransaction, site: str, device: str, chunk: Chunk) -> list[Epoch]:
    db, (samples, seconds) = tx.db, chunk
    origin = raw.get_origin(db, site, device)
    if origin is None:
        raw.set_origin(db, site, device, origin := samples.start)
    grid, epochs = Grid(origin, samples.rate_hz, seconds), []
    for number in grid.epochs_touched(samples):
        time, now = grid.time_of(number), tx.now.listening
        slot = raw.get_slot(db, site, device, time, seconds)
        if slot and slot.packed is None:
            continue
        epoch = OpenEpoch.unpacked(slot.packed) if slot and slot.packed else None
        if slot and epoch and epoch.share_filled:
            now = slot.arrived  # grace runs from its first sample, whatever is repeated
        elif not (slot and epoch and abs(slot.rate_hz / samples.rate_hz - 1) < _SAME_RATE):
            slot = Slot(site, device, time, seconds, samples.rate_hz, now, None)
            epoch = OpenEpoch.empty(grid, number)
        epoch.add(grid._replace(rate_hz=slot.rate_hz), number, samples.at_rate(slot.rate_hz))
        if epoch.is_complete:
            epochs.append(epoch.finish(time, seconds, slot.rate_hz))
        packed = None if epoch.is_complete else epoch.packed()
        raw.save_slot(db, slot._replace(arrived=now, packed=packed))
    return epochs


def _finish_incomplete(slot: Slot) -> Iterator[Epoch]:
    if slot.packed and (epoch := OpenEpoch.unpacked(slot.packed)).share_filled:
        yield epoch.finish(slot.time, slot.seconds, slot.rate_hz)
