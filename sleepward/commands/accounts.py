"""Logins, tokens and the audit record."""

from typer import Typer

commands = Typer()
