"""The production ingest loop, admission control and processor, fed without a broker."""

import asyncio
import threading
from functools import cache

from ingest.admission import AdmissionControl
from ingest.messages.delivery import Delivery, Received
from ingest.messages.validation import parse
from ingest.service import ingest
from sleepward.jobs.queued_messages import process_deferred
from sleepward.processing.processor import Processor
from sleepward.runtime.status import Status


class Ingestion:
    def __init__(self, context):
        self.processor = Processor(context, Status(context.journal))
        self.admission = AdmissionControl(lambda: context.clock.now().uptime)

    async def receive(self, deliveries):
        async def source():
            yield Received(deliveries, lambda _: asyncio.sleep(0))

        await ingest(source(), self.admission, self.processor)

    def deliver(self, deliveries):
        """One batch. What admission control defers stays queued until `drain`."""
        asyncio.run_coroutine_threadsafe(self.receive(deliveries), _loop()).result()

    def drain(self):
        while process_deferred(self.processor):
            pass


def parse_message(topic, payload, now):
    return parse(Delivery(topic, payload, 0), now).content()


@cache
def _loop():
    """In a thread of its own, since the test that calls may be inside another event loop."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop
