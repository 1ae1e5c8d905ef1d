"""What foreign messages become. The examples are in their makers' documented shapes."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest.sources import decoders
from ingest.sources.advertisements import Advertisement
from ingest.sources.format import Format
from ingest.sources.presets import PRESETS
from ingest.sources.topics import overlap
from ingest.sources.translator import Translator
from stream_scoring.errors import InputError

T = 1772403300  # 2026-03-01T22:15:00Z
PLAIN = {"topic": "a/#", "device": "id", "time": "t", "count": "n"}
UPLINK = {"activity": [12, 0, 0, 85, 3]}


def translate(message, topic="a/b", **settings):
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    form = Format(site="oak", **settings if "preset" in settings else PLAIN | settings)
    return Translator(form).translate(topic, payload, T + 0.4)


def bodies(message, **settings):
    result = translate(message, **settings)
    assert result.refusals == {}
    return [(topic.split("/")[2], json.loads(payload)) for topic, payload in result.messages]


def body(counts, start=T, **more):
    return {"start": start, "epoch_seconds": 60, "counts": counts} | more


def reasons(message, **settings):
    return [refusal.reason for refusal in translate(message, **settings).refusals]


def test_lorawan_uplinks_end_where_they_were_heard():
    chirpstack = {
        "time": "2026-03-01T22:20:42.118+00:00",
        "deviceInfo": {"devEui": "70B3D57ED0000001"},
        "object": UPLINK,
    }
    things_stack = {
        "end_device_ids": {"device_id": "band-12"},
        "received_at": "2026-03-01T22:20:02.118204551Z",
        "uplink_message": {"decoded_payload": UPLINK},
    }
    expected = body([12, 0, 0, 85, 3])
    assert bodies(chirpstack, preset="chirpstack") == [("70b3d57ed0000001", expected)]
    assert bodies(things_stack, preset="things-stack") == [("band-12", expected)]
    del chirpstack["object"]  # as without a codec
    assert reasons(chirpstack, preset="chirpstack") == [
        "count: there is nothing at object.activity"
    ]


def test_many_devices_in_one_message_and_one_bad_one_costs_only_itself():
    def at(minute, **values):
        return {"ts": (T + 60 * minute) * 1000, "values": values}

    message = {
        "Band 1": [at(1, activity=None), at(0, activity="7"), at(4, activity=0), at(5, volts=84)],
        "b2": [{"values": {"activity": 1, "wearer": "Ann"}}],
        "b3": at(0, activity=3),
    }
    result = translate(message, preset="thingsboard", battery="values.volts")
    assert [(topic, json.loads(payload)) for topic, payload in result.messages] == [
        ("sleepward/oak/Band_1/epochs", body([7, None])),
        ("sleepward/oak/Band_1/epochs", body([0], T + 240, battery=84)),
        ("sleepward/oak/b3/epochs", body([3])),
    ]
    kept = json.dumps(message["b2"][0]).encode()
    assert result.refusals == {("sleepward/oak/b2/epochs", "time: there is nothing at ts"): kept}


def test_senml_base_fields_hold_until_replaced():
    pack = [
        {"bn": "band-12:", "bt": T, "n": "activity", "u": "count", "v": 340},
        {"n": "activity", "t": 60, "v": 0},
        {"n": "battery", "u": "%EL", "v": 84},
        {"bn": "urn:dev:mac:0024BEFFFE804FF1/", "bv": 100},
        {"n": "activity", "t": -60, "v": 5},
        {"n": "battery", "u": "V", "v": 3},
    ]
    assert bodies(pack, preset="senml") == [
        ("band-12", body([340, 0], battery=84)),
        ("0024befffe804ff1", body([105], T - 60)),
    ]
    relative = [{"n": "w1/activity", "t": -120, "v": 1}]
    assert bodies(relative, preset="senml", qos=0) == [("w1", body([1], T - 120))]
    for bad, reason in (
        (relative, "a relative time needs qos = 0"),
        ([pack[0] | {"new_": 1}], "ends in _"),
        ([pack[0] | {"bver": 11}], "versions up to 10"),
        ([pack[0] | {"v": "3"}], "v must be a number"),
        (pack[0], "a list of objects"),
    ):
        assert reason in reasons(bad, preset="senml")[0]


@pytest.mark.parametrize(
    ("time", "settings"),
    [
        (T, {}),
        (str(T), {}),
        (T * 1000 + 200, {"time_unit": "ms"}),
        (T * 10**6, {"time_unit": "us"}),
        (str(T * 10**9), {"time_unit": "ns"}),
        ("2026-03-01 23:15:00+01:00", {"time_unit": "ms"}),
        (T + 120, {"stamp": "end"}),
        (T + 59.9, {"align": True}),
        (None, {"time": "t || _received", "qos": 0, "time_unit": "ms"}),
    ],
)
def test_times(time, settings):
    assert bodies({"id": 7, "t": time, "n": [1, 2]}, **settings) == [("7", body([1, 2]))]


@pytest.mark.parametrize("mac", ["C4:11:22:33:44:5A", "c4-11-22-33-44-5a", "C4112233445A"])
def test_every_spelling_of_an_address_is_one_id(mac):
    assert bodies({"id": mac, "t": T, "n": 1})[0][0] == "c4112233445a"


def test_paths_see_the_topic_the_whole_message_and_bare_values():
    message = {"at": T, "rows": [{"kind": "band", "n": [1, 2], "worn": False, "hit": 1}, {"n": 9}]}
    paths = {"records": "rows", "only": "kind == 'band'", "time": "_message.at"}
    paths |= {"device": "_topic[1]", "off_wrist": "!worn", "marker": "hit"}
    assert bodies(message, **paths) == [
        ("b", body([1, 2], off_wrist=[True, True], marker=[None, 1]))
    ]
    bare = {"device": "_topic[-1]", "time": "_received", "count": "_value", "qos": 0}
    assert bodies(b"\xef\xbb\xbf34\0", **bare) == [("b", body([34]))]
    assert bodies(b"") == []


@pytest.mark.parametrize(
    ("message", "settings", "reason"),
    [
        (b"secret", {}, "not JSON"),
        (b"[" * 5000, {}, "not JSON"),
        (b" " * (2**20 + 1), {}, "too large"),
        ([0] * 20_001, {}, "too many records"),
        ({"t": T, "n": 1}, {}, "device: there is no id at id"),
        ({"id": "secret ü", "t": T, "n": 1}, {}, "device: an id is"),
        ({"id": "w", "t": T * 1000, "n": 1}, {}, "set time_unit"),
        ({"id": "w", "t": "2026-03-01T22:15:00", "n": 1}, {}, "no UTC offset"),
        ({"id": "w", "t": T, "n": 1}, {"time_unit": "ms"}, "is not in ms; set time_unit"),
        ({"id": "w", "t": True, "n": 1}, {}, "time: must be"),
        ({"id": "w", "t": T, "n": "secret"}, {"count": "sum(n)"}, "wrong type for sum(n)"),
        ({"id": "w", "t": T, "n": [1], "h": [1, 2]}, {"light": "h"}, "light has 2 values"),
        ({"id": "w"}, {"records": "rows"}, "no list or object at rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause_and_no_value(message, settings, reason):
    (given,) = reasons(message, **settings)
    assert reason in given
    assert "secret" not in given


@pytest.fixture(autouse=True, scope="module")
def heard():
    """What a decoder named `test` was given. It refuses the company id 0xBAD."""
    heard = []

    def decode(advertisement):
        heard.append(advertisement)
        if 0xBAD in advertisement.manufacturer_data:
            raise InputError("forged")
        return []

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(decoders.DECODERS, "test", lambda key: decode)
        yield heard


def test_each_gateway_gives_the_decoder_the_same_advertisement(heard):
    mac, own, bthome = "C4:11:22:33:44:55", "900501a4005401", "400007"
    theengs = {"id": mac, "manufacturerdata": own, "servicedata": bthome, "servicedatauuid": "fcd2"}
    ruuvi = {"ts": str(T), "data": f"02010608FF{own}0616D2FC{bthome}0000".upper()}
    heard.clear()
    for preset, topic, message in (
        ("theengs", "a", theengs),
        ("openmqttgateway", "a", theengs | {"servicedatauuid": "0xfcd2"}),
        ("ruuvi", f"ruuvi/gw/{mac}", ruuvi | {"ts": None, "cnt": "5"}),
        ("ruuvi", f"ruuvi/gw/{mac}", ruuvi),
        ("ruuvi", "ruuvi/gw/gw_status", {"state": "online"}),
        ("ruuvi", f"ruuvi/gw/{mac}", {"data": "02010609FF9005"}),
        ("theengs", "a", {"id": mac, "model": "decoded by the gateway"}),
    ):
        assert bodies(message, topic=topic, preset=preset, decoder="test") == []
    data = {0x0590: bytes.fromhex("01a4005401")}, {0xFCD2: b"\x40\0\7"}
    assert heard == [Advertisement("c41122334455", time, *data) for time in [T + 0.4] * 3 + [T]]
    forged = translate({"id": mac, "manufacturerdata": "ad0b"}, preset="theengs", decoder="test")
    assert list(forged.refusals) == [("sleepward/oak/c41122334455/epochs", "forged")]


KEYS = "ts values activity time deviceInfo devEui object bn bt n v t u id data manufacturerdata"
ANY_JSON = st.recursive(
    st.sampled_from([None, True, -1, 1e308, float("nan"), 10**400, T, "", "w", "w:activity", "ff"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS.split()), inner)
    ),
    max_leaves=8,
)


@given(ANY_JSON)
def test_no_json_meets_an_unforeseen_error(message):
    for preset, settings in PRESETS.items():
        decoder = None if "count" in settings else "test"
        assert "could not be read" not in str(reasons(message, preset=preset, decoder=decoder))


def test_overlapping_filters():
    pairs = {"a/+ a/b": True, "a/# a": True, "+/b a/+": True, "a/+ a": False, "a/+ b/#": False}
    pairs |= {"a/b a/b/c": False, "/a +/a": True}
    for pair, expected in pairs.items():
        assert overlap(*pair.split()) == overlap(*pair.split()[::-1]) == expected, pair


def test_a_huge_id_is_refused_before_it_is_read():
    record = {"ts": T * 1000, "values": {"activity": 1}}
    message = {"a" + " " * 500_000: [record], "b ": [record]}
    result = translate(message, preset="thingsboard")
    assert [topic for topic, _ in result.messages] == ["sleepward/oak/b/epochs"]
    assert [each.reason[:16] for each in result.refusals] == ["device: an id is"]


def test_a_count_that_cannot_be_written_as_json_costs_only_its_device():
    huge = 10**4300 - 1  # the sum of two has more digits than Python will write
    message = [{"id": "a", "t": T, "n": [huge, huge]}, {"id": "b", "t": T, "n": [1, 2]}]
    result = translate(message, count="sum(n)")
    assert [json.loads(payload) for _, payload in result.messages] == [body([3])]
    assert [each.topic for each in result.refusals] == ["sleepward/oak/a/epochs"]


@pytest.mark.parametrize("bad", [-1, "n/a"])
def test_a_bad_record_in_a_backlog_is_not_joined_to_its_neighbours(bad):
    message = [{"id": "a", "t": T + 60 * n, "n": each} for n, each in enumerate([1, 2, bad, 4, 5])]
    expected = [body([bad], T + 120), body([1, 2]), body([4, 5], T + 180)]
    assert bodies(message) == [("a", each) for each in expected]
