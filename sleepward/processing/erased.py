"""Keeps an erased resident's epochs out when their device, or a broker, sends them again."""

from ingest.messages.delivery import Delivery
from ingest.messages.epochs import DeviceEpochs
from sleepward.runtime.context import ReadTransaction
from storage.tables.erasures import end_of_erased_spans, erased_spans


def without_erased(tx: ReadTransaction, arrived: list[DeviceEpochs]) -> list[DeviceEpochs]:
    """A message with only erased epochs is dropped, so that it does not register its device."""
    end = end_of_erased_spans(tx.db)
    if not end:
        return arrived
    kept = []
    for data in arrived:
        if data.epochs and data.epochs[0].time < end:
            epochs = data.epochs
            for _, since, until in erased_spans(tx.db, data.site, data.device):
                epochs = [epoch for epoch in epochs if not since <= epoch.time < until]
            if not epochs:
                continue
            data = data._replace(epochs=epochs)
        kept.append(data)
    return kept


def is_removal(tx: ReadTransaction, delivery: Delivery) -> bool:
    """Whether it is the empty message that took an erased device's retained one off the broker."""
    ids = [] if delivery.payload else delivery.topic.split("/")[1:-1]
    return len(ids) == 2 and bool(erased_spans(tx.db, *ids))


def is_erased(tx: ReadTransaction, site: str, device: str, time: float) -> bool:
    return any(since <= time < until for _, since, until in erased_spans(tx.db, site, device))
