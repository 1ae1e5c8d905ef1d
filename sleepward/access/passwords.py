"""Hashes: scrypt for passwords, and SHA-256 for random secrets, which are too long to guess."""

import hashlib
import hmac
import secrets
import unicodedata

from stream_scoring.errors import InputError

MIN_LETTERS, MAX_LETTERS = 10, 256
# scrypt's N, r and p: 16 MiB. Each stored hash includes its own, so these can be raised.
COST = (2**14, 8, 5)


def check_new_password(password: str, name: str) -> None:
    if not MIN_LETTERS <= len(password) <= MAX_LETTERS:
        raise InputError(f"a password has {MIN_LETTERS} to {MAX_LETTERS} characters")
    if len(set(password.casefold().replace(name.casefold(), ""))) < 4:
        raise InputError("that password is too easy to guess; try three unrelated words")


def hash_password(password: str, cost: tuple[int, int, int] = COST) -> str:
    salt = secrets.token_bytes(16)
    return "$".join(("scrypt", *map(str, cost), salt.hex(), _scrypt(password, salt, *cost)))


def is_password(password: str, stored: str | None) -> bool:
    """With no stored hash it takes just as long, so timing does not reveal who has an account."""
    if stored is None:
        hash_password(password)
        return False
    _, n, r, p, salt, expected = stored.split("$")
    return same(_scrypt(password, bytes.fromhex(salt), int(n), int(r), int(p)), expected)


def _scrypt(password: str, salt: bytes, n: int, r: int, p: int) -> str:
    # Keyboards may encode the same accent differently.
    typed = _bytes(unicodedata.normalize("NFKC", password))
    return hashlib.scrypt(typed, salt=salt, n=n, r=r, p=p, maxmem=2**28, dklen=32).hex()


def digest(secret: str) -> str:
    return hashlib.sha256(_bytes(secret)).hexdigest()


def sign(key: str, text: str) -> str:
    return hmac.new(_bytes(key), _bytes(text), "sha256").hexdigest()


def same(one: str, other: str) -> bool:
    return hmac.compare_digest(digest(one), digest(other))


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
