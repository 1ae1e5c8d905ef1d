"""Waits for what a resident's devices have sent, and the service has yet to score."""

import time

from ingest.messages.fields import topics_of
from sleepward.runtime.context import Context
from storage.queries.personal_data import has_queued
from storage.tables.devices import devices_ever_assigned_to
from storage.tables.subjects import find_subject
from stream_scoring.errors import ConflictError


def wait_for_queued(context: Context, name: str, seconds: float) -> None:
    """A discharge closes the record, so what is scored after it would miss their last night."""
    began, deadline = context.clock.now().wall, time.monotonic() + seconds
    while _has_queued(context, name, began):
        if time.monotonic() >= deadline:
            raise ConflictError(
                "messages from their device are still queued, and would miss their last night;"
                " try again once the running service has scored them"
            )
        time.sleep(0.1)


def _has_queued(context: Context, name: str, received_by: float) -> bool:
    with context.journal.read() as db:
        resident = find_subject(db, name)
        worn = [] if resident.discharged_at else devices_ever_assigned_to(db, resident.key)
        topics = (topic for device in worn for topic in topics_of(resident.site, device))
        return any(has_queued(db, topic, received_by) for topic in topics)
