"""The devices whose Bluetooth advertisements can be read."""

from collections.abc import Callable

from ingest.sources import bangle
from ingest.sources.advertisements import Decoder
from ingest.sources.format import Format
from stream_scoring.errors import InputError

# Each is given the source's `key`, and raises InputError if it cannot work with it.
DECODERS: dict[str, Callable[[str | None], Decoder]] = {"bangle": bangle.decoder}


def decoder_of(form: Format) -> Decoder | None:
    if form.decoder is None:
        return None
    if form.decoder not in DECODERS:
        raise InputError(f"decoder must be one of: {', '.join(DECODERS)}")
    return DECODERS[form.decoder](form.key.get_secret_value() if form.key else None)
