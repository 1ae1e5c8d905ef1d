"""Progress of a long run, on standard error: a bar on a terminal, and plain lines in a log."""

import sys
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress as Bars

Item = TypeVar("Item")


class ProgressBar:
    """Call it with what is being done and the share that is finished, inside a `with` block."""

    def __init__(self) -> None:
        self._bars = Bars(
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            disable=not sys.stderr.isatty(),
        )
        self._task = self._bars.add_task("", total=1)
        self._last_line: tuple[str, int] | None = None

    def __enter__(self) -> "ProgressBar":
        self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bars.disable:
            self._bars.stop()

    def __call__(self, what: str, share: float) -> None:
        self._bars.update(self._task, description=what, completed=share)
        line = (what, int(share * 4))
        if self._bars.disable and line != self._last_line:
            print(f"{what}: {share:.0%}", file=sys.stderr)
            self._last_line = line

    def each(self, what: str, items: Sequence[Item]) -> Iterator[Item]:
        for done, item in enumerate(items):
            if len(items) > 1:
                self(what, done / len(items))
            yield item
