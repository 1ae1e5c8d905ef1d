"""Looking after the stored data."""

from typer import Typer

commands = Typer()
