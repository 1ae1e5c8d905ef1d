"""A child process that calls pure functions, so that a peak of work can use the second core.

It has no journal, and ends with its input, and so with its parent. Its user can always do without.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar

from sleepward.runtime.tuning import tune_process

logger = logging.getLogger(__name__)

T = TypeVar("T")

PATIENCE_SECONDS = 10  # for one call
_places = threading.Semaphore(2)  # or each of a cluster's partitions would start its own


class Worker:
    """It can be started once. `module` is imported before it counts as ready."""

    def __init__(self, module: str) -> None:
        self._module, self._is_over = module, False
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = ThreadPoolExecutor(1, "worker")  # waits for the process
        self._ready = Future[None]()

    def start(self) -> None:
        """Without waiting. It does nothing if there is no core to spare."""
        if self._process or self._is_over or (os.cpu_count() or 1) < 2:
            return
        if not _places.acquire(blocking=False):
            return
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self._module],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # a traceback could quote health data
                start_new_session=True,  # Ctrl-C is for the parent
            )
        except OSError as error:
            _places.release()
            self.give_up(error)
        else:
            self._ready = self.submit(self.call, str)

    @property
    def is_ready(self) -> bool:
        return bool(self._process and self._ready.done())

    def submit(self, task: Callable[..., T], *arguments: Any) -> Future[T]:
        """Tasks run in turn, in a thread of this process. Only they may use `call`."""
        return self._thread.submit(task, *arguments)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """In the child. If `function` raises an error, the child ends."""
        process = self._process
        if not (process and process.stdin and process.stdout):
            raise EOFError
        process.stdin.write(pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL))
        process.stdin.flush()
        result: T = pickle.load(process.stdout)
        return result

    def give_up(self, error: Exception) -> None:
        logger.warning("a worker process failed with %s; going on without it", type(error).__name__)
        self.stop()

    def stop(self) -> None:
        """From any thread. Tasks that are not done yet fail."""
        process, self._process, self._is_over = self._process, None, True
        self._thread.shutdown(wait=False, cancel_futures=True)
        if process:
            with suppress(OSError), process:  # closes the pipes, and waits
                process.kill()
            _places.release()


if __name__ == "__main__":
    tune_process()
    import_module(sys.argv[1])
    while True:
        function, arguments = pickle.load(sys.stdin.buffer)
        sys.stdout.buffer.write(pickle.dumps(function(*arguments), pickle.HIGHEST_PROTOCOL))
        sys.stdout.buffer.flush()
