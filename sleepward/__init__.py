"""Live sleep and daily-rhythm monitoring from wearables' activity counts.

The public API is what `__all__` lists; every module below this one may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sleepward.api import InputError, Stream, Update, score
    from sleepward.dataframes import Report, read, report

__all__ = ["InputError", "Report", "Stream", "Update", "read", "report", "score"]


def __getattr__(name: str) -> Any:
    # The command line imports this package too, and must not wait for numpy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "dataframes" if name in ("Report", "read", "report") else "api"
    return getattr(import_module(f"sleepward.{module}"), name)


def __dir__() -> list[str]:
    return __all__
