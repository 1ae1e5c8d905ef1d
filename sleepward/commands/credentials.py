"""Devices' credentials on the embedded broker."""

from typer import Typer

commands = Typer()
