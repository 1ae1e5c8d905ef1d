"""`sleepward sources`."""

import sys
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, Typer

from sleepward.cli.options import AsJson, load_settings
from sleepward.cli.printing import print_note, print_rows, printable
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from ingest.messages.validation import Message

sources_app = Typer(help="Check the sources in the settings.", no_args_is_help=True)
commands = Typer()
commands.add_typer(sources_app, name="sources")


@sources_app.command("try")
def try_message(
    name: Annotated[str, Argument(metavar="SOURCE", help="As in [sources.NAME], or a preset.")],
    file: Annotated[Path, Argument(metavar="FILE", help="One message, or - for standard input.")],
    topic: Annotated[
        str | None, Option(metavar="TOPIC", help="Its topic, if the source reads an id from that.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show the epochs that a message would become, or why it is refused. Stores nothing.

    The exit status is 1 if any part is refused, or if it gives no epochs.
    """
    from ingest.messages.delivery import Delivery
    from ingest.messages.validation import validate
    from ingest.sources.topics import overlap
    from ingest.sources.translator import Translator
    from sleepward.broker.sources import naming_source
    from sleepward.settings import source_called

    source = source_called(load_settings(), name)
    if topic is None and "_topic" in source.model_dump_json():
        raise InputError("this source reads the topic, so give it with --topic")
    if topic is not None and not overlap(source.topic, topic):
        raise InputError(f"the source would not hear it: it subscribes to {source.topic}")
    with naming_source(name):
        result = Translator(source).translate(topic or source.topic, _read(file), time.time())
    valid, invalid = validate([Delivery(*each, 0) for each in result.messages], time.time())
    rows = [row for message in valid for row in _rows_of(message)]
    if rows or as_json:
        filled = [column for row in rows for column, value in row.items() if value is not None]
        columns = list(dict.fromkeys([*list(rows[0])[:5], *filled])) if rows else []
        print_rows(
            [{each: row[each] for each in columns} for row in rows], columns, as_json=as_json
        )
    refusals = [*result.refusals, *((each.delivery.topic, each.error) for each in invalid)]
    for filed_under, reason in refusals:
        print(printable(f"Refused ({filed_under}): {reason}"), file=sys.stderr)
    if not (rows or refusals):
        print_note("ignored: it is empty, fails `only`, or is no advertisement for the decoder")
    if rows and source.cumulative:
        print_note("an epoch's count will be its total less that of the epoch before")
    if refusals or not rows:
        raise Exit(1)


def _read(file: Path) -> bytes:
    from ingest.messages.fields import MAX_PAYLOAD_BYTES

    try:
        with sys.stdin.buffer if str(file) == "-" else file.open("rb") as stream:
            return stream.read(MAX_PAYLOAD_BYTES + 1)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None


def _rows_of(message: "Message") -> list[dict[str, Any]]:
    from ingest.messages.epochs import EpochsMessage
    from stream_scoring.epochs import PLAIN_READINGS

    body = message.body
    assert isinstance(body, EpochsMessage)
    return [
        {
            "site": message.site,
            "device": message.device,
            "start": datetime.fromtimestamp(epoch.time, UTC).isoformat(),
            "seconds": epoch.seconds,
            "total" if body.counts_are_totals else "count": epoch.count,
            **{name: getattr(epoch, name) for name in PLAIN_READINGS[1:]},
            "battery": body.battery,
        }
        for epoch in body.epochs()
    ]
