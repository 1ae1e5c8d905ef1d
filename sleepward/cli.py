"""The command line. Commands import what they need when they run, so that --help is quick."""

import os
import sys

import typer

from sleepward.commands import report, score, scorers
from stream_scoring.errors import InputError

app = typer.Typer(
    help="Live sleep and daily-rhythm monitoring from wearables. Not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    # A pretty traceback prints local variables, and those can be health data.
    pretty_exceptions_enable=False,
)
app.command()(score.score)
app.command()(report.report)
app.command()(scorers.scorers)


def main() -> None:
    # Our matrices are small: more threads only slow the start and fight the event loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="sleepward")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
