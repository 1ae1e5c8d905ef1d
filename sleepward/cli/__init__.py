"""The command line. Commands import what they need when they run, so that --help is quick."""

import gc
import io
import sys
from typing import Annotated

import typer

from sleepward.cli import (
    accounts,
    alerts,
    backup,
    bangle,
    cluster,
    convert,
    corrections,
    credentials,
    dead_letters,
    devices,
    erase,
    evaluate,
    events,
    export,
    fhir,
    grafana,
    heart,
    import_history,
    rebuild_influx,
    replay,
    report,
    rescore,
    residents,
    score,
    scorers,
    serve,
    sources,
    train,
)
from sleepward.runtime.tuning import tune_process
from stream_scoring.errors import InputError

app = typer.Typer(
    help="Live sleep and daily-rhythm monitoring from wearables. Not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    # A pretty traceback prints local variables, and those can be health data.
    pretty_exceptions_enable=False,
)
app.command()(serve.demo)
app.command()(serve.serve)
app.command()(replay.replay)
app.command()(score.score)
app.command()(convert.convert)
app.command()(heart.heart)
app.command("import")(import_history.import_history)
app.command()(export.export)
app.command()(fhir.fhir)
app.command()(report.report)
app.command()(scorers.scorers)
app.command()(evaluate.evaluate)
app.command()(train.train)
app.command()(bangle.bangle_key)
app.command()(dead_letters.dead_letters)
app.command()(backup.backup)
app.command()(backup.restore)
app.command()(backup.start_afresh)
app.command()(rescore.rescore)
app.command()(rebuild_influx.rebuild_influx)
app.command()(erase.erase)
for command in (corrections.away, corrections.back, corrections.diary, corrections.exclude):
    residents.residents_app.command()(command)
app.add_typer(residents.residents_app, name="residents")
app.add_typer(events.events_app, name="events")
app.add_typer(devices.devices_app, name="devices")
app.add_typer(alerts.alerts_app, name="alerts")
app.add_typer(grafana.grafana_app, name="grafana")
for module in (accounts, credentials, sources, cluster):
    app.add_typer(module.commands)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"sleepward {version('sleepward')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    tune_process()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a name that the locale cannot show
    try:
        app(prog_name="sleepward")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # spares a last, pointless collection at exit
