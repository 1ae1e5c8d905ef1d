"""Many devices come back at once, and each sends its live epoch before its backlog."""

from ingest.messages.epochs import message_body
from storage.journal import Journal
from storage.tables.epochs import scored_rows
from storage.tables.subjects import list_subjects
from tests.faults.trial import topic


class Storm:
    """Devices share a few `recordings`. Each of those has a twin, which sends it all in order."""

    def __init__(self, recordings, devices, before, epochs_per_message):
        """The first `before` epochs were sent before the outage, and the last is the live one."""
        self._recordings, self._devices = recordings, devices
        size = len(recordings[0])
        twins = [(topic(f"w{n}", "twins"), message_body(e)) for n, e in enumerate(recordings)]
        self.earlier = twins + self._from_everyone(0, before)
        self.live = self._from_everyone(size - 1, size)
        self.backlog = [
            message
            for first in range(before, size - 1, epochs_per_message)
            for message in self._from_everyone(first, min(first + epochs_per_message, size - 1))
        ]

    def _from_everyone(self, first, end):
        bodies = [message_body(epochs[first:end]) for epochs in self._recordings]
        return [(topic(f"w{n}"), bodies[n % len(bodies)]) for n in range(self._devices)]

    def compare(self, data):
        """The twins' finals, and the devices whose finals differ from their twin's."""
        with Journal(data) as journal, journal.read() as db:
            keys = {(subject.site, subject.id): subject.key for subject in list_subjects(db)}

            def finals(site, number):
                rows = scored_rows(db, keys[site, f"w{number}"])
                return [(row.time, row.count, row.final, row.rest_final) for row in rows]

            twins = [finals("twins", n) for n in range(len(self._recordings))]
            wrong = [n for n in range(self._devices) if finals("oak", n) != twins[n % len(twins)]]
        return twins, wrong


def epochs_in(*groups):
    return sum(len(body["counts"]) for messages in groups for _, body in messages)
