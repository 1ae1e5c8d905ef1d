"""The Bangle.js app under Node, read by the real decoder."""

import json
from importlib.util import find_spec

import numpy as np
import pytest

from benchmarks import bangle_route
from benchmarks.bangle_watch import run_watch
from ingest.sources.advertisements import Advertisement
from ingest.sources.bangle import decoder
from stream_scoring.errors import InputError
from tests.support.maintenance import command

KEY, MAC = bangle_route.KEY, "c41122334455"
NOW = 1_772_403_300
PER_MINUTE = 750


def shaking(steps_g):
    """In each minute, every sample lies that far from the one before."""
    steps = np.repeat(steps_g, PER_MINUTE)
    x = np.cumsum(np.nan_to_num(steps) * np.resize([1, -1], len(steps))) + 0 * steps
    return np.column_stack([x, 0 * x, 0 * x + 1])


def run(steps_g, *events, clock=NOW, key=KEY):
    advertised = run_watch(shaking([*steps_g, 0]), key, MAC, clock, events)
    packets = {each.data for each in advertised if each.data}
    assert {len(each) for each in packets} <= {31}
    assert len({each[7:14] for each in packets}) == len(packets), "a nonce was used twice"
    return advertised


def minutes_of(advertised, field="counts", key=KEY):
    """By their number from NOW. No two packets may disagree."""
    decode, found = decoder(key), {}
    for second, data, _ in advertised:
        for body in decode(Advertisement(MAC, NOW + second + 1, {0x0590: data[7:]}, {})):
            for number, value in enumerate(body.get(field, ()), (body["start"] - NOW) // 60):
                assert value is None or found.setdefault(number, value) == value
    return found


@pytest.mark.parametrize("clock", [NOW, 0, NOW + 7200])
def test_noise_counts_nothing_and_movement_counts_by_its_size(clock):
    # 750 samples * 25 * (0.295 - 0.175) = 2,250, of which the nearest square is 47².
    advertised = run([0, 0.1, 0.295, 8], clock=clock)
    assert minutes_of(advertised) == {0: 0, 1: 0, 2: 47**2, 3: 253**2}
    assert minutes_of(advertised, "temperature") == dict.fromkeys(range(4), 31.5)


def test_a_minute_without_samples_is_missing_and_not_zero():
    assert minutes_of(run([0, np.nan, 0])) == {0: 0, 2: 0}


def test_a_minute_on_the_charger_is_off_the_wrist_and_no_other_is_said_to_be_on_it():
    advertised = run([0.295] * 5, (85, "charge", True), (145, "charge", False))
    assert minutes_of(advertised, "off_wrist") == {1: True, 2: True}


def test_five_hours_out_of_range_are_filled_in_within_a_quarter_of_an_hour():
    advertised = run([0, 0.295, 0] * 105)
    back = [each for each in advertised if each.second >= 300 * 60]
    assert minutes_of(back) == dict(enumerate([0, 47**2, 0] * 105))


def test_opening_another_app_loses_nothing():
    advertised = run([0.295] * 3, (100, "open_app", None), (125, "open_app", None))
    assert minutes_of(advertised[-1:]) == dict.fromkeys(range(3), 47**2)


@pytest.mark.parametrize("clock", [0, NOW + 60, NOW + 86_400])
@pytest.mark.parametrize("restart", [[], [(180, "reboot", None)]])
def test_a_new_clock_costs_at_most_the_minute_under_way(clock, restart):
    advertised = run([0, 0, 0, 0.295, 0.295], (180, "set_clock", clock), *restart)
    assert minutes_of(advertised) == {0: 0, 1: 0, 3: 47**2, 4: 47**2}


def test_a_watch_that_cannot_store_its_run_stays_silent():
    advertised = run([0] * 4, (100, "fill_storage", True), (110, "reboot", None))
    assert max(each.second for each in advertised) < 110


def test_it_takes_the_charger_and_the_button_to_connect_for_two_minutes():
    events = (30, "press", None), (60, "charge", True), (125, "press", None)
    advertised = run([0] * 5, *events)
    (opened,) = [place for place, each in enumerate(advertised) if each.connectable]
    assert [round(each.second) for each in advertised[opened : opened + 2]] == [125, 250]


def test_the_command_gives_a_watch_the_key_that_the_source_expects(monkeypatch):
    source = {"preset": "theengs", "site": "oak", "decoder": "bangle", "key": KEY}
    monkeypatch.setenv("SLEEPWARD_SOURCES", json.dumps({"ble": source}))
    line = command("bangle-key", "ble", "C4:11:22:33:44:55").stdout
    advertised = run([0], (0, "type", line), (0, "reboot", None), key="some other long key")
    assert minutes_of(advertised) == {0: 0}
    for name, address in (("ble", "c4:11"), ("other", MAC)):
        with pytest.raises(InputError):
            command("bangle-key", name, address)


def in_theengs_format(service, login, advertisements):
    messages = (
        (f"home/a/BTtoMQTT/{mac}", {"id": mac, "name": at, "manufacturerdata": data[5:].hex()})
        for mac, at, data in advertisements
    )
    service.publish(messages, **login)


def test_a_recorded_night_arrives_whole_with_packets_lost(test_data, tmp_path):
    """benchmarks/bangle_route.py for one night, through the real gateway if that is installed."""
    gateway = bangle_route.through_theengs if find_spec("TheengsGateway") else in_theengs_format
    night = bangle_route.record_night(test_data, "p10a", 1)
    (rows,) = bangle_route.scored_by_route(tmp_path, [night], gateway, grace_seconds=2)
    decode, counted = decoder(KEY), {}
    for second, data, _ in night.packets:
        (body,) = decode(Advertisement(night.mac, night.start + second, {0x0590: data[7:]}, {}))
        counted |= enumerate(body["counts"], (body["start"] - night.start) // 60)
    assert {number: float(row["count"]) for number, row in rows.items()} == counted
    by_route, prepared, _ = bangle_route.kappas([night], [rows])
    assert by_route > prepared - 0.05
