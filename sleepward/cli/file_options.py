"""The options of every command that reads recordings."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from typer import Option

from ingest.files.options import ClockKind, DateOrder, DecimalMark, FileOptions

_OPTIONS: dict[str, Any] = {
    "date_order": Annotated[
        DateOrder | None, Option(help="For dates such as 03/04/2026. [default: from the file]")
    ],
    "clock": Annotated[
        ClockKind | None,
        Option(help="What the device did about daylight saving. [default: from the file]"),
    ],
    "count_column": Annotated[
        str | None,
        Option(metavar="NAME", help="Such as axis2, vm or ZCM. [default: activity, axis1 or PIM]"),
    ],
    "time_column": Annotated[
        str | None,
        Option(metavar="NAME", help="The heading of the times. [default: from the file]"),
    ],
    "wearer": Annotated[
        str | None, Option(metavar="ID", help="Whose rows to read, in a file of several people.")
    ],
    "decimal": Annotated[
        DecimalMark | None, Option(help="For numbers such as 1,234. [default: from the file]")
    ],
    "start": Annotated[
        str | None, Option(metavar="TIME", help="The first epoch's time, where rows have none.")
    ],
    "epoch_seconds": Annotated[
        int | None, Option(metavar="N", min=1, help="The epoch length. [default: from the file]")
    ],
}


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Shows a command's parameter `file_options: FileOptions` as one option for each field."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        command(**arguments, file_options=FileOptions(**given))

    own = dict(inspect.signature(command).parameters)
    del own["file_options"]
    added = (
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _OPTIONS.items()
    )
    signature = inspect.Signature([*own.values(), *added])
    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {name: each.annotation for name, each in signature.parameters.items()}
    return run
