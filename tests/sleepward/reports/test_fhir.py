"""Nights as FHIR, held against HL7's own schema and code systems for R4."""

import json
from pathlib import Path

import jsonschema
import pytest

from storage.journal import set_meta
from storage.tables import audit
from storage.tables.summaries import add_night
from stream_scoring.daily.records import Night
from stream_scoring.errors import InputError
from tests.support.access import WebApp
from tests.support.maintenance import command

R4 = Path(__file__).parent / "fhir_schema/node_modules/@medplum/definitions/dist/fhir/r4"
FHIR = "/api/v1/sites/oak/residents/ann_1/fhir"
MEASURED = {
    "bed_time": 1_772_401_200,
    "get_up_time": 1_772_429_400,
    "bed_time_source": "estimate",
    "total_sleep_minutes": 412,
    "latency_minutes": 25,
    "waso_minutes": 33,
    "awakenings": 9,
    "time_in_bed_minutes": 470,
    "efficiency_percent": 87.7,
    "coverage_percent": 100.0,
}
NIGHTS = [
    Night("2026-03-01", final=True, valid=True, **MEASURED),
    Night("2026-03-02", final=True, valid=False, invalid_reason="too little was worn", **MEASURED),
    Night("2026-03-03", final=True, valid=True, total_sleep_minutes=0, coverage_percent=100.0),
    Night("2026-03-04", final=False, valid=True, **MEASURED | {"coverage_percent": 91.5}),
]


@pytest.fixture
def home(new_ward):
    ward = new_ward(timezone="Europe/Berlin")
    ward.context.share_settings()
    ward.enrol("ann_1", display_name="Ann Oakley", room="Rose room")
    ward.enrol("bo")
    add(ward, *NIGHTS)
    return ward


def add(ward, *nights):
    ward.do(lambda tx, subject: [add_night(tx.db, subject.key, each) for each in nights], "ann_1")


def export(ward, *flags, subject="ann_1"):
    done = command("fhir", "--data", ward.journal.path.parent, "--subject", subject, *flags)
    return json.loads(done.stdout)


def night_of(ward, date):
    """Its Observations, by name."""
    entries = export(ward, "--since", date)["entry"][:6]
    return {entry["resource"]["code"]["text"]: entry["resource"] for entry in entries}


def definition(name):
    if not R4.exists():
        pytest.skip("`make test` installs the FHIR definitions")
    return json.loads((R4 / name).read_text())


def parts_of(value):
    yield value
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from parts_of(each)


def test_every_kind_of_night_is_valid_r4(home):
    definitions = definition("fhir.schema.json")["definitions"]
    # The full list would try each of 150 kinds of resource in turn.
    definitions["ResourceList"] = {"$ref": "#/definitions/Observation"}
    schema = jsonschema.Draft6Validator(
        {"$ref": "#/definitions/Bundle", "definitions": definitions}
    )
    with home.journal.write() as db:
        set_meta(db, "simulated", 1)
    bundle, empty = export(home, "--patient", "a.1"), export(home, subject="bo")
    assert len(bundle["entry"]) == 24
    for each in (bundle, empty):
        schema.validate(each)
        assert not [part for part in parts_of(each) if part in (None, "", [], {})]
    systems = {
        entry["resource"]["url"]: entry["resource"]
        for name in ("valuesets.json", "v3-codesystems.json")
        for entry in definition(name)["entry"]
    }
    codings = {(p["system"], p["code"]) for p in parts_of(bundle) if "hl7.org" in system_of(p)}
    assert {code for _, code in codings} == {"activity", "unknown", "not-applicable", "HTEST"}
    for system, code in codings:
        assert code in parts_of(systems[system]["concept"])

    bundle["entry"][0]["resource"]["status"] = "provisional"
    assert not schema.is_valid(bundle)


def system_of(part):
    return part.get("system", "") if isinstance(part, dict) else ""


def test_a_night_has_its_values_and_only_known_codes(home):
    night = night_of(home, "2026-03-01")
    assert [
        (
            [coding["code"] for coding in each["code"].get("coding", ())],
            each["valueQuantity"]["value"],
            each["valueQuantity"]["code"],
        )
        for each in night.values()
    ] == [
        (["93832-4"], 412, "min"),
        (["103212-7"], 25, "min"),
        (["103215-0"], 33, "min"),
        (["103211-9"], 9, "{count}"),
        ([], 470, "min"),
        ([], 87.7, "%"),
    ]
    sleep = night["Sleep duration"]
    assert sleep["status"] == "final"
    assert sleep["effectivePeriod"] == {
        "start": "2026-03-01T22:40:00+01:00",
        "end": "2026-03-02T06:30:00+01:00",
    }
    assert sleep["subject"] == {"type": "Patient", "identifier": {"value": "oak/ann_1"}}
    assert [name for name, each in night.items() if "note" in each] == [
        "Duration of falling asleep"
    ]
    assert "Oakley" not in (text := json.dumps(export(home)))
    assert "Rose" not in text


def test_an_invalid_night_has_its_reason_and_no_figure(home):
    for each in night_of(home, "2026-03-02").values():
        assert each.keys().isdisjoint({"valueQuantity", "effectivePeriod"})
        assert each["effectiveDateTime"] == "2026-03-02"
        assert "too little was worn" in each["dataAbsentReason"]["text"]


def test_a_sleepless_night_is_zero_and_not_unknown(home):
    night = night_of(home, "2026-03-03")
    assert night["Sleep duration"]["valueQuantity"]["value"] == 0
    assert "valueQuantity" not in night["Duration of falling asleep"]


def test_a_final_night_replaces_its_preliminary_one_even_if_invalid(home):
    before = night_of(home, "2026-03-04")
    add(home, Night("2026-03-04", final=True, valid=False, invalid_reason="cut short"))
    after = night_of(home, "2026-03-04")
    for name, early in before.items():
        assert (early["status"], after[name]["status"]) == ("preliminary", "final")
        assert "91.5%" in early["note"][0]["text"]
        assert early["id"] == after[name]["id"]
    assert len({entry["fullUrl"] for entry in export(home)["entry"]}) == 24


async def test_the_api_gives_what_the_command_does_and_both_are_audited(home):
    client = WebApp(home).token("records", "viewer", ["oak"])
    response = await client.get(FHIR, params={"since": "2026-03-03", "patient": "77"})
    assert response.headers["content-type"] == "application/fhir+json"
    entries = response.json()["entry"]
    assert entries == export(home, "--since", "2026-03-03", "--patient", "77")["entry"]
    assert {entry["resource"]["subject"]["reference"] for entry in entries} == {"Patient/77"}
    for bad in ({"since": "March"}, {"patient": "../1"}, {"patient": ""}):
        assert (await client.get(FHIR, params=bad)).status_code == 422
    with pytest.raises(InputError, match="no subject"):
        export(home, subject="nobody")
    with home.journal.read() as db:
        noted = [(each.who, each.action) for each in audit.list_entries(db, subject="ann_1")]
    assert noted == [
        (audit.command_line(), "resident.export"),
        ("token:records", "resident.export"),
    ]
