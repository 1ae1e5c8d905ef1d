"""Nights as FHIR R4 Observations. docs/operations/integrations.md describes them."""

import re
from datetime import date
from typing import NamedTuple
from uuid import UUID, uuid5

from sleepward.reports.views import Json, iso
from sleepward.runtime.context import Context, ReadTransaction
from storage.journal import get_meta
from storage.tables import audit
from storage.tables.subjects import Subject, find_subject
from storage.tables.summaries import read_nights
from stream_scoring.daily.records import Night
from stream_scoring.errors import InputError

# Receivers know an Observation by the id that is made from this, so it never changes.
_NAMESPACE = UUID("0b8f3c52-6d0e-4a57-9a41-7c1f5e2d9b64")
_HL7 = "http://terminology.hl7.org/CodeSystem"
_FHIR_ID = re.compile(r"[A-Za-z0-9.-]{1,64}")


class _Measure(NamedTuple):
    field: str  # of a Night
    name: str
    loinc: str | None  # a wrong code does more harm than none
    unit: str  # UCUM


_MEASURES = (
    _Measure("total_sleep_minutes", "Sleep duration", "93832-4", "min"),
    _Measure("latency_minutes", "Duration of falling asleep", "103212-7", "min"),
    _Measure("waso_minutes", "Wake time after sleep onset", "103215-0", "min"),
    _Measure("awakenings", "Number of awakenings", "103211-9", "{count}"),
    # LOINC defines its "Duration in bed" as a rate.
    _Measure("time_in_bed_minutes", "Time in bed", None, "min"),
    _Measure("efficiency_percent", "Sleep efficiency", None, "%"),
)


def export_nights(
    context: Context, who: str, name: str, since: date | None, patient: str | None
) -> Json:
    """A Bundle, which the audit record notes. `patient` is their id in the receiving system."""
    if patient is not None and not _FHIR_ID.fullmatch(patient):
        raise InputError("patient: a FHIR id is 1 to 64 letters, digits, hyphens or dots")
    with context.read() as tx:
        subject = find_subject(tx.db, name)
        bundle = _bundle(tx, subject, since or date.min, patient)
    with context.write() as tx:
        subject = find_subject(tx.db, name)  # one who was erased meanwhile must leave no entry
        detail = {"format": "fhir"}
        audit.record(tx.db, tx.time, who, "resident.export", subject.site, subject.id, detail)
    return bundle


def _bundle(tx: ReadTransaction, subject: Subject, since: date, patient: str | None) -> Json:
    shared: Json = {
        "category": [{"coding": [_coding(f"{_HL7}/observation-category", "activity")]}],
        "subject": {"type": "Patient", "identifier": {"value": f"{subject.site}/{subject.id}"}}
        | ({"reference": f"Patient/{patient}"} if patient else {}),
        "method": {"text": "Estimated from wrist movement by Sleepward; not a medical device"},
    }
    if get_meta(tx.db, "simulated"):
        shared["meta"] = {"security": [_coding(f"{_HL7}/v3-ActReason", "HTEST")]}
    observations = [
        _observation(tx, subject, night, measure) | shared
        for night in read_nights(tx.db, subject.key)
        if night.date >= since.isoformat()
        for measure in _MEASURES
    ]
    entries = [{"fullUrl": f"urn:uuid:{each['id']}", "resource": each} for each in observations]
    bundle = {
        "resourceType": "Bundle",
        "type": "collection",
        "timestamp": iso(tx, subject.site, tx.time),
    }
    return bundle | ({"entry": entries} if entries else {})  # FHIR forbids an empty list


def _observation(tx: ReadTransaction, subject: Subject, night: Night, measure: _Measure) -> Json:
    """Every night has every measure, so that a later export replaces all of an earlier one."""
    uuid = uuid5(_NAMESPACE, f"{subject.site}/{subject.id}/{night.date}/{measure.field}")
    code: Json = {"text": measure.name}
    if measure.loinc:
        code["coding"] = [_coding("http://loinc.org", measure.loinc) | {"display": measure.name}]
    observation: Json = {
        "resourceType": "Observation",
        "id": str(uuid),
        "identifier": [{"system": "urn:ietf:rfc:3986", "value": uuid.urn}],
        "status": "final" if night.final else "preliminary",
        "code": code,
    }
    if night.valid and night.bed_time is not None:
        start, end = (iso(tx, subject.site, time) for time in (night.bed_time, night.get_up_time))
        observation["effectivePeriod"] = {"start": start, "end": end}
    else:
        observation["effectiveDateTime"] = night.date
    return observation | _result(night, measure)


def _result(night: Night, measure: _Measure) -> Json:
    if not night.valid:
        return _absent("unknown", f"The night is not valid: {night.invalid_reason}")
    if (value := getattr(night, measure.field)) is None:
        return _absent("not-applicable", "No sleep was found in this night")
    unit = _coding("http://unitsofmeasure.org", measure.unit) | {"unit": measure.unit.strip("{}")}
    notes = []
    if night.coverage_percent < 100:
        notes.append(f"The watch was worn and heard for {night.coverage_percent:g}% of the night")
    if measure.field == "latency_minutes" and night.bed_time_source == "estimate":
        notes.append("Bed time was estimated from movement, so this is a rough figure")
    result = {"valueQuantity": {"value": value} | unit}
    return result | ({"note": [{"text": text} for text in notes]} if notes else {})


def _absent(code: str, text: str) -> Json:
    coding = _coding(f"{_HL7}/data-absent-reason", code)
    return {"dataAbsentReason": {"coding": [coding], "text": text}}


def _coding(system: str, code: str) -> Json:
    return {"system": system, "code": code}
