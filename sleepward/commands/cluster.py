"""Running as a cluster."""

from typer import Typer

commands = Typer()
