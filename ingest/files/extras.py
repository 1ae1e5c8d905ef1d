"""Libraries that come with an optional extra."""

from importlib import import_module
from types import ModuleType

from stream_scoring.errors import InputError


def optional_library(name: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{purpose} needs {name}, which is not installed; "
            f"in Sleepward's folder, run: .venv/bin/pip install -e '.[{extra}]'"
        ) from None
