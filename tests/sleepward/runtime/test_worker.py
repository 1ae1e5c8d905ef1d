import os
import subprocess
import sys

import pytest

from sleepward.runtime.worker import Worker
from tests.support.servers import is_running, wait_for

pytestmark = pytest.mark.skipif(os.cpu_count() < 2, reason="there is no second core")


def test_no_more_than_two_run_at_once():
    workers = [Worker("os") for _ in range(3)]
    try:
        for worker in workers:
            worker.start()
        pids = {each.submit(each.call, os.getpid).result() for each in workers[:2]}
        assert len(pids - {os.getpid()}) == 2
        with pytest.raises(EOFError):
            workers[2].submit(workers[2].call, os.getpid).result()
        workers[0].stop()
        workers[2].start()
        wait_for(lambda: workers[2].is_ready)
    finally:
        for worker in workers:
            worker.stop()
    assert not any(map(is_running, pids))


def test_it_ends_with_a_parent_that_is_killed():
    parent = f"""
import os
from {Worker.__module__} import Worker
(worker := Worker("os")).start()
print(worker.submit(worker.call, os.getpid).result(), flush=True)
os.kill(os.getpid(), 9)"""
    pid = int(subprocess.run([sys.executable, "-c", parent], capture_output=True).stdout)
    wait_for(lambda: not is_running(pid))
