"""Keeps an erased resident's epochs out when their device, or a broker, sends them again."""

from ingest.messages.epochs import Report
from sleepward.runtime.context import ReadTransaction
from storage.tables.erasures import end_of_erased_spans, erased_spans


def without_erased(tx: ReadTransaction, reports: list[Report]) -> list[Report]:
    """A report that held nothing else is left out, so that it does not bring its device back."""
    end = end_of_erased_spans(tx.db)
    if not end:
        return reports
    kept = []
    for report in reports:
        if report.epochs and report.epochs[0].time < end:
            epochs = report.epochs
            for _, since, until in erased_spans(tx.db, report.site, report.device):
                epochs = [epoch for epoch in epochs if not since <= epoch.time < until]
            if not epochs:
                continue
            report = report._replace(epochs=epochs)
        kept.append(report)
    return kept


def is_erased(tx: ReadTransaction, site: str, device: str, time: float) -> bool:
    return any(since <= time < until for _, since, until in erased_spans(tx.db, site, device))
