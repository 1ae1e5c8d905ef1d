"""Reads the advertisements of devices/bangle/sleepward.boot.js. See docs/devices/bangle.md."""

import hmac
import json
import math
import re
from dataclasses import dataclass
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from ingest.messages.fields import EARLIEST_TIME
from ingest.sources.advertisements import Advertisement, Decoder
from stream_scoring.errors import InputError

MIN_KEY_CHARACTERS = 16

_ESPRUINO = 0x0590
_PACKET_BYTES, _HEADER_BYTES, _TAG_BYTES = 24, 7, 4
_FORMAT, _PAGES, _PAGE_MINUTES = 0xA0, 32, 11
_CHARGING, _UNKNOWN = 254, 255
_MINUTES_WRAP = 2**24
# Clocks this close count as equal, so that a minute's date does not waver.
_TOLERANCE_MINUTES = 1
# A packet can be delayed, so it takes this long to believe that a watch's clock is slow.
_SLOW_AFTER_SECONDS = 600


@dataclass
class _WatchClock:
    """How far one run of a watch is behind our clock. A flat battery sets it back to 1970."""

    run: int
    minute: int  # the newest heard, on the watch's clock
    behind_minutes: int
    slow_since: float = math.inf

    def follow(self, minute: int, heard_at: float) -> None:
        if minute <= self.minute:  # a repeat or a replay says nothing about the time
            return
        self.minute, behind = minute, _minutes_behind(minute, heard_at)
        is_fast = behind < self.behind_minutes - _TOLERANCE_MINUTES
        is_slow = behind > self.behind_minutes + _TOLERANCE_MINUTES
        self.slow_since = min(self.slow_since, heard_at) if is_slow else math.inf
        if is_fast or heard_at - self.slow_since >= _SLOW_AFTER_SECONDS:
            self.behind_minutes, self.slow_since = behind, math.inf


def _minutes_behind(minute: int, heard_at: float) -> int:
    return int(heard_at // 60) - minute


def _watch_key(key: str | None, mac: str) -> bytes:
    """Each watch has its own, so that a lost one gives away no other's."""
    if key is None or len(key) < MIN_KEY_CHARACTERS:
        raise InputError(
            f"the bangle decoder needs a key of {MIN_KEY_CHARACTERS} or more random characters, "
            "as from `openssl rand -hex 16`"
        )
    return hmac.digest(key.encode(), bytes.fromhex(mac), "sha256")[:16]


def key_line(key: str | None, mac: str, now: float) -> str:
    """JavaScript that gives a watch its key."""
    # Runs are numbered from the time, so that those of a wiped watch still follow its old ones.
    config = {"key": list(_watch_key(key, mac)), "run": int(now // 600)}
    return f'require("Storage").writeJSON("sleepward.json", {json.dumps(config)});'


def decoder(key: str | None) -> Decoder:
    _watch_key(key, "")  # refuses a bad key at the start
    clocks: dict[str, _WatchClock] = {}  # only of watches that hold their key

    def decode(advertisement: Advertisement) -> list[dict[str, Any]]:
        mac, heard_at = advertisement.mac, advertisement.heard_at
        packet = advertisement.manufacturer_data.get(_ESPRUINO, b"")
        is_ours = len(packet) == _PACKET_BYTES and _FORMAT <= packet[0] < _FORMAT + _PAGES
        if not (is_ours and re.fullmatch("[0-9a-f]{12}", mac)):
            return []
        content = _decrypted(packet, _watch_key(key, mac))
        if heard_at < EARLIEST_TIME:
            raise InputError("the gateway's clock is not set")
        run, minute = int.from_bytes(packet[1:4], "little"), _unwrapped(packet[4:7], heard_at)
        clock = clocks.get(mac)
        if clock is None or run > clock.run:
            behind = _minutes_behind(minute, heard_at)
            is_right = abs(behind) <= _TOLERANCE_MINUTES
            clock = clocks[mac] = _WatchClock(run, minute, 0 if is_right else behind)
        elif run < clock.run:
            raise InputError("is from before the watch's last restart, so it may be a replay")
        clock.follow(minute, heard_at)
        return _messages(content, packet[0] - _FORMAT, minute + clock.behind_minutes)

    return decode


def _decrypted(packet: bytes, key: bytes) -> bytes:
    nonce, sealed = packet[:_HEADER_BYTES], packet[_HEADER_BYTES:]
    try:
        return AESCCM(key, _TAG_BYTES).decrypt(nonce, sealed, None)
    except InvalidTag:
        raise InputError("does not fit this watch's key; see `sleepward bangle-key`") from None


def _unwrapped(low_bytes: bytes, heard_at: float) -> int:
    """The Unix minute with these low bytes that is nearest to now."""
    earliest = int(heard_at // 60) - _MINUTES_WRAP // 2
    return earliest + (int.from_bytes(low_bytes, "little") - earliest) % _MINUTES_WRAP


def _messages(content: bytes, page: int, minute_now: int) -> list[dict[str, Any]]:
    battery, quarter_degrees = content[:2]
    # The watch knows nothing from before its run, which is no reason to close a hole there.
    codes = content[2:].rstrip(bytes([_UNKNOWN]))[::-1]
    if not codes:
        return []
    body: dict[str, Any] = {
        "start": (minute_now - page * _PAGE_MINUTES - len(codes)) * 60,
        "epoch_seconds": 60,
        "counts": [{_CHARGING: 0, _UNKNOWN: None}.get(code, code**2) for code in codes],
    }
    if _CHARGING in codes:
        # Off the charger is not on the wrist, and `false` would overrule the wear detector.
        body["off_wrist"] = [code == _CHARGING or None for code in codes]
    if page == 0:
        body["battery"] = battery
        body["temperature"] = [*[None] * (len(codes) - 1), quarter_degrees / 4]
    return [body]
