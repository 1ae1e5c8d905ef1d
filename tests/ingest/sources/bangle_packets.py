"""A Bangle.js advertisement, made from the layout in docs/devices/bangle.md."""

import hmac
import math

from cryptography.hazmat.primitives.ciphers.aead import AESCCM


def advertisement(key, mac, start, counts, *, run=1, page=0):
    """All 31 bytes. Up to 11 `counts` begin at `start`, and are rounded to perfect squares."""
    minute = start // 60 + len(counts) + 11 * page
    header = bytes([0xA0 + page]) + (run + (minute % 2**24 << 24)).to_bytes(6, "little")
    codes = bytes(255 if each is None else min(round(math.sqrt(each)), 253) for each in counts)
    content = bytes([84, 126]) + codes[::-1].ljust(11, b"\xff")
    own_key = hmac.digest(key.encode(), bytes.fromhex(mac.replace(":", "")), "sha256")[:16]
    return (
        bytes.fromhex("0201061bff9005") + header + AESCCM(own_key, 4).encrypt(header, content, None)
    )
