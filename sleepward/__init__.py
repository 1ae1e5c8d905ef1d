"""Live sleep and daily-rhythm monitoring from wearables' activity counts.

The public API is what `__all__` lists; every module below this one may change.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sleepward.api import InputError, Stream, Update, score

__all__ = ["InputError", "Stream", "Update", "score"]


def __getattr__(name: str) -> Any:
    # The command line imports this package too, and must not wait for numpy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sleepward import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
