"""Keeps an erased resident's epochs out when their device, or a broker, sends them again."""

from ingest.messages import Report
from sleepward.service.home import View
from storage.erasures import end_of_erased_spans, erased_spans


def without_erased(view: View, reports: list[Report]) -> list[Report]:
    """A report that held nothing else is left out, so that it does not bring its device back."""
    end = end_of_erased_spans(view.db)
    if not end:
        return reports
    kept = []
    for report in reports:
        if report.epochs and report.epochs[0].time < end:
            epochs = report.epochs
            for _, since, until in erased_spans(view.db, report.site, report.device):
                epochs = [epoch for epoch in epochs if not since <= epoch.time < until]
            if not epochs:
                continue
            report = report._replace(epochs=epochs)
        kept.append(report)
    return kept


def is_erased(view: View, site: str, device: str, time: float) -> bool:
    return any(since <= time < until for _, since, until in erased_spans(view.db, site, device))
