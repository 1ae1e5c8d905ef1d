"""Where each release's files are kept, and what it takes for today's answers to hold them."""

import base64
import contextlib
import gzip
import io
import json
import re
import zipfile
import zlib
from pathlib import Path

from tests.compatibility.simulated import iso
from tests.support.servers import rows_of

FOLDER = Path(__file__).parent / "releases"
RELEASES = sorted(FOLDER.glob("[!.]*"))
ANY_TYPE = "only seen as null"
_BASE64 = re.compile(rb'"(?:data|hdrs)": "([\w+/=]+)"')


def write_packed(path, content):
    content = content if isinstance(content, bytes) else json.dumps(content).encode()
    path.write_bytes(gzip.compress(content, mtime=0))


def write_readable(path, content):
    path.write_text(json.dumps(content, indent=1, sort_keys=True) + "\n")


def unpacked(path):
    return gzip.decompress(path.read_bytes())


def read_json(path):
    return json.loads(unpacked(path) if path.suffix == ".gz" else path.read_bytes())


def texts_in(content):
    """Each run of printable bytes, also inside gzip, ZIP, zlib and a NATS message's base64."""
    if content.startswith(b"\x1f\x8b"):
        inner = [gzip.decompress(content)]
    elif content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            inner = [archive.read(name) for name in archive.namelist()]
    else:
        yield from re.findall(rb"[ -~]{8,}", _BASE64.sub(b"", content))
        inner = [base64.b64decode(text) for text in _BASE64.findall(content)]
        for header in re.finditer(rb"\x78[\x01\x5e\x9c\xda]", content):
            with contextlib.suppress(zlib.error):
                inner.append(zlib.decompressobj().decompress(content[header.start() :]))
    for each in inner:
        yield from texts_in(each)


def differences(stored, today, place=""):
    """What `today` lacks or has changed. It may add keys, and so columns, but no rows."""
    if place.endswith("/required"):  # to need less is no break
        return [f"{place}: {name} is new" for name in today if name not in stored]
    if isinstance(stored, dict) and isinstance(today, dict):
        return [f"{place}/{key} is gone" for key in stored if key not in today] + [
            found
            for key in stored
            if key in today
            for found in differences(stored[key], today[key], f"{place}/{key}")
        ]
    if isinstance(stored, list) and isinstance(today, list):
        if len(stored) != len(today):
            return [f"{place} had {len(stored)} entries, and has {len(today)}"]
        pairs = enumerate(zip(stored, today, strict=True))
        return [found for n, pair in pairs for found in differences(*pair, f"{place}/{n}")]
    return [] if stored in (today, ANY_TYPE) else [f"{place} was {stored!r}, and is {today!r}"]


def broken_promises(release, today):
    """How these sections of today's public surface fall short of a release's."""
    stored = read_json(release / "surface.json")
    return differences({section: stored[section] for section in today}, today)


def route_of(subject):
    return "/api/v1/sites/{}/residents/{}".format(*subject.split("/"))


def scored_rows(http, subject, first, end):
    """The scored table of these minutes, or no rows while it cannot be served."""
    answer = http.get(f"{route_of(subject)}/epochs", params={"start": iso(first), "end": iso(end)})
    return rows_of(answer.text) if answer.is_success else []


def finals_of(rows):
    """Without provisional states, which depend on the order in which messages are scored."""
    return [
        {name: cell for name, cell in row.items() if "final" in name or name in ("time", "count")}
        for row in rows
    ]
