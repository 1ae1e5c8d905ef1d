"""Finds subjects by name, and creates them. Each change is also written to InfluxDB."""

from ingest.messages.fields import checked_id
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.influx.schema import subject_point
from storage.tables import subjects
from stream_scoring.errors import NotFoundError


def spare_subject(tx: WriteTransaction, site: str, device: str) -> subjects.Subject:
    """Where the epochs of a device go while no resident wears it."""
    spare, number = subject_called(tx, site, device), 0
    while spare.enrolled:
        number += 1
        spare = subject_called(tx, site, f"{device[:50]}-spare{number}")
    return spare


def save_and_announce(tx: WriteTransaction, subject: subjects.Subject) -> subjects.Subject:
    subjects.save_subject(tx.db, subject)
    tx.to_influx([subject_point(subject, tx.stamp())])
    return subject


def place_of(tx: ReadTransaction, name: str) -> tuple[str, str]:
    """The site and the id that `ID` or `SITE/ID` means. The subject need not exist yet."""
    try:
        subject = subjects.find_subject(tx.db, name)
    except NotFoundError:
        site, _, subject_id = name.rpartition("/")
        sites = (
            [site] if site else subjects.list_sites(tx.db) or list(tx.settings.sites) or ["default"]
        )
        if len(sites) > 1:
            raise NotFoundError(f"there is no subject {name!r}; add one as SITE/ID") from None
        return checked_id(sites[0], "site"), checked_id(subject_id, "subject")
    return subject.site, subject.id


def subject_called(tx: WriteTransaction, site: str, subject_id: str) -> subjects.Subject:
    """The subject with this id, made if need be."""
    subject = subjects.get_subject(tx.db, site, subject_id)
    if subject is None:
        subject = subjects.add_subject(tx.db, site, subject_id)
        tx.to_influx([subject_point(subject, tx.stamp())])
    return subject
