"""`sleepward bangle-key`."""

import re
import time
from typing import Annotated

from typer import Argument

from sleepward.cli.options import load_settings
from sleepward.cli.printing import print_note
from stream_scoring.errors import InputError


def bangle_key(
    source: Annotated[str, Argument(metavar="SOURCE", help="As in [sources.NAME].")],
    address: Annotated[str, Argument(metavar="ADDRESS", help="What NRF.getAddress() gives.")],
) -> None:
    """Print the line that gives a Bangle.js 2 its key. Keep it secret."""
    from ingest.sources.bangle import key_line
    from sleepward.settings import reveal

    found = load_settings().sources.get(source)
    if found is None or found.decoder != "bangle":
        raise InputError(f'the settings have no [sources.{source}] with decoder = "bangle"')
    mac = re.sub("[:-]", "", address.strip().lower())
    if not re.fullmatch("[0-9a-f]{12}", mac):
        raise InputError("an address is six bytes in hex, such as c4:11:22:33:44:55")
    print(key_line(reveal(found.key), mac, time.time()))
    print_note(f"this watch is the device {mac} at {found.site}")
