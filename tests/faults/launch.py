"""Starts the service as a fork of a process that has already imported it.

It is a real process, running the real command. A plain start spends 3 s on imports, and these
tests start it dozens of times.
"""

import mmap
import multiprocessing
import os
import signal
import struct
import sys
import time

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    ["pytest", "sleepward.cli", "sleepward.app", "storage.influx.writer", "uvicorn"]
)
CLOCK_FILE = "clock-offset"


def set_wall_clock(folder, now):
    """Takes effect at once in a service that runs in `folder`. Monotonic time stays true."""
    descriptor = os.open(folder / CLOCK_FILE, os.O_WRONLY | os.O_CREAT)
    os.write(descriptor, struct.pack("d", now - time.time()))
    os.close(descriptor)


class Fork:
    """As much of `subprocess.Popen` as a `Server` needs."""

    def __init__(self, arguments, folder, env, log_path):
        self._process = _FORKS.Process(target=_main, args=(arguments, folder, env, log_path))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, seconds=None):
        self._process.join(seconds)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _main(arguments, folder, env, log_path):
    from sleepward.cli import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    log = os.open(log_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    with (folder / CLOCK_FILE).open("rb") as file:
        offset = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    true_time = time.time
    time.time = lambda: true_time() + struct.unpack_from("d", offset)[0]
    sys.argv = ["sleepward", *arguments]
    main()
