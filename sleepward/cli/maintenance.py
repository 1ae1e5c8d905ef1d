"""Looking after the stored data."""

from typer import Typer

from sleepward.cli import backup, erase, rebuild_influx, rescore

commands = Typer()
commands.command()(backup.backup)
commands.command()(backup.restore)
commands.command()(rescore.rescore)
commands.command()(rebuild_influx.rebuild_influx)
commands.command()(erase.erase)
