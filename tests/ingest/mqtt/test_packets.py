"""Cutting packets from a stream. They are built here from the MQTT standard's layout."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest.mqtt.packets import Packets, publish_packet


def packet(first_byte, body):
    length, rest = b"", len(body)
    while True:
        rest, digit = divmod(rest, 128)
        length += bytes([digit | (128 if rest else 0)])
        if not rest:
            return bytes([first_byte]) + length + body


def publish(topic, payload, number=None, properties=None):
    body = len(topic.encode()).to_bytes(2) + topic.encode()
    body += b"" if number is None else number.to_bytes(2)
    body += b"" if properties is None else packet(0, properties)[1:]
    return packet(0x30 if number is None else 0x3A, body + payload)


MESSAGES = st.tuples(
    st.text(min_size=1, max_size=20),
    st.sampled_from([0, 5, 127, 128, 20_000]).map(lambda size: (b"\x32\xff" * size)[:size]),
    st.none() | st.integers(1, 65_535),
    st.sampled_from([b"", b"\x01\x01", b"\x03\x00\xc8" + b"x" * 200]),
)


@given(st.lists(MESSAGES, max_size=6), st.booleans(), st.sampled_from([1, 2, 7, 129, 2**16]))
def test_the_way_in_which_bytes_arrive_changes_nothing(messages, mqtt5, step):
    suback = b"\x90\x03\x00\x01\x01"
    stream = b"".join(
        publish(topic, payload, number, properties if mqtt5 else None) + suback
        for topic, payload, number, properties in messages
    )
    packets = Packets(mqtt5=mqtt5)
    for at in range(0, len(stream), step):
        packets.feed(stream[at : at + step], 0)
    assert [delivery[:2] for delivery in packets.deliveries] == [each[:2] for each in messages]
    assert packets.acknowledgements == [
        packet(0x40, number.to_bytes(2)) if number else b"" for _, _, number, _ in messages
    ]
    assert packets.others == [suback] * len(messages)


@pytest.mark.parametrize("step", [1, 300, 2**16])
def test_only_the_start_of_a_huge_packet_is_kept(monkeypatch, step):
    monkeypatch.setattr("ingest.mqtt.packets.MAX_KEPT_PACKET_BYTES", 100)
    stream, packets = publish("t", b"x" * 1000, 1) + publish("u", b"next", 2), Packets(mqtt5=False)
    for at in range(0, len(stream), step):
        packets.feed(stream[at : at + step], 0)
    assert [delivery[:2] for delivery in packets.deliveries] == [("t", b"x" * 95), ("u", b"next")]


@pytest.mark.parametrize("stream", [b"\x30\xff\xff\xff\xff\x01", b"\x32\x03\x00\x09t"])
def test_what_is_not_mqtt_is_refused(stream):
    with pytest.raises(ValueError, match=r"length|header"):
        Packets(mqtt5=False).feed(stream, 0)


@pytest.mark.parametrize("size", [0, 121, 122, 20_000])
def test_a_packet_is_made_as_the_standard_has_it(size):
    body = b"\x00\x02\xc3\xa9\x01\x02" + b"x" * size
    assert publish_packet("é", b"x" * size, 258, retain=True) == packet(0x33, body)
