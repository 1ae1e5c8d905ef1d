"""The decoder, on packets that are made from the documented layout."""

import pytest

from ingest.sources.advertisements import Advertisement
from ingest.sources.bangle import decoder
from stream_scoring.errors import InputError
from tests.ingest.sources.bangle_packets import advertisement

KEY, MAC = "sixteen or more characters", "c41122334455"
NOW = 1_772_403_300


@pytest.fixture
def hear():
    decode = decoder(KEY)
    return lambda data, at, mac=MAC: decode(Advertisement(mac, at, {0x0590: data[7:]}, {}))


def minute(start, **options):
    return advertisement(KEY, MAC, start, [9], **options)


def start_of(messages):
    (message,) = messages
    return message["start"]


def test_a_packet_gives_its_minutes_with_battery_and_temperature(hear):
    assert hear(advertisement(KEY, MAC, NOW, [0, None, 340]), NOW + 185) == [
        {
            "start": NOW,
            "epoch_seconds": 60,
            "counts": [0, None, 324],
            "battery": 84,
            "temperature": [None, None, 31.5],
        }
    ]
    older = hear(minute(NOW - 20 * 60, page=2), NOW + 190)
    assert older == [{"start": NOW - 20 * 60, "epoch_seconds": 60, "counts": [9]}]


@pytest.mark.parametrize("start", [NOW, 2**25 * 60 - 60])  # the minute's three bytes wrap in 2033
@pytest.mark.parametrize("delay", [-50, 0, 59, 110])
def test_a_nearly_right_clock_is_taken_as_it_is(hear, start, delay):
    assert start_of(hear(minute(start), start + 60 + delay)) == start


@pytest.mark.parametrize("clock", [0, NOW - 3600, NOW + 86_400])
def test_a_wrong_clock_is_replaced_by_ours_without_wavering(hear, clock):
    for number, delay in enumerate([20, 1, 59, 65, -3, 30]):
        heard = hear(minute(clock + 60 * number), NOW + 60 * number + 60 + delay)
        assert start_of(heard) == NOW + 60 * number


@pytest.mark.parametrize("watch_minute_seconds", [59.9, 60.1])
def test_a_drifting_clock_stays_within_three_minutes(hear, watch_minute_seconds):
    for number in range(0, 10_000, 3):
        began = NOW + number * watch_minute_seconds
        assert abs(start_of(hear(minute(NOW + 60 * number), began + 65)) - began) < 180


def test_packets_that_were_held_up_keep_their_time(hear):
    hear(minute(NOW), NOW + 60)
    for start in range(NOW + 60, NOW + 3600, 60):
        assert start_of(hear(minute(start), NOW + 3660)) == start


def test_a_replay_never_passes_for_the_present(hear):
    recorded = [minute(NOW + 60 * number) for number in range(30)]
    for later in (0, 86_400):
        for number, packet in enumerate(recorded):
            assert start_of(hear(packet, NOW + later + 60 * number + 65)) == NOW + 60 * number
    assert start_of(hear(minute(0, run=2), NOW + 90_000)) == NOW + 90_000 - 60
    with pytest.raises(InputError, match="replay"):
        hear(recorded[-1], NOW + 90_010)


def test_a_changed_bit_another_watch_or_another_key_is_refused(hear):
    packet = minute(NOW)
    for place in range(7, 31):
        with pytest.raises(InputError, match="key"):
            hear(packet[:place] + bytes([packet[place] ^ 1]) + packet[place + 1 :], NOW + 60)
    with pytest.raises(InputError, match="key"):
        hear(packet, NOW + 60, mac="c41122334456")
    with pytest.raises(InputError, match="key"):
        hear(advertisement(KEY.upper(), MAC, NOW, [9]), NOW + 60)


def test_a_gateway_without_a_clock_cannot_misdate_the_watch(hear):
    with pytest.raises(InputError, match="gateway's clock"):
        hear(minute(NOW), 500)
    assert start_of(hear(minute(NOW), NOW + 60)) == NOW


@pytest.mark.parametrize("data", [b"", b"\xa0", b"{n:164,c:340,t:21.5,b:9}"])
def test_other_espruino_devices_are_ignored(hear, data):
    assert hear(bytes(7) + data, NOW) == []


def test_a_gateways_id_that_is_no_address_is_ignored(hear):
    assert hear(minute(NOW), NOW + 60, mac="kitchen") == []


@pytest.mark.parametrize("key", [None, "", "short"])
def test_a_weak_key_is_refused_at_the_start(key):
    with pytest.raises(InputError, match="16 or more"):
        decoder(key)
