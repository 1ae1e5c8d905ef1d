"""A child process that runs pipelines, so that scoring can use a second core.

It has no journal, and keeps no subject's data. It ends with its input, and so with its parent.
"""

import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from sleepward.runtime.tuning import tune_process
from stream_scoring.engine.pipeline import Finals, Pipeline, Provisionals
from stream_scoring.operators import Records


class ScoringProcess:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # a traceback could quote health data
            start_new_session=True,  # Ctrl-C is for the parent
        )
        assert self._process.stdin
        assert self._process.stdout
        self._requests, self._answers = self._process.stdin, self._process.stdout
        self._sent: dict[Pipeline, int] = {}

    def wait_until_ready(self) -> None:
        pickle.load(self._answers)

    def advance(
        self, pipeline: Pipeline, state: Records, *inputs: Any, finals: bool
    ) -> tuple[Provisionals, Finals | None]:
        """`Pipeline.advance`, for one thread at a time."""
        # The pipeline itself is sent, since its model file may have changed since it was read.
        new = None if pipeline in self._sent else pipeline
        number = self._sent.setdefault(pipeline, len(self._sent))
        self._requests.write(pickle.dumps((number, new, state.tobytes(), inputs, finals), 5))
        self._requests.flush()
        packed, (provisionals, final_states) = pickle.load(self._answers)
        state.view(np.uint8)[:] = np.frombuffer(packed, np.uint8)
        return provisionals, final_states

    def stop(self) -> None:
        """From any thread. A call that is under way raises an error."""
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._requests.close()
        self._answers.close()


def _serve() -> None:
    pipelines: dict[int, Pipeline] = {}
    answer: object = "ready"
    while True:
        sys.stdout.buffer.write(pickle.dumps(answer, 5))
        sys.stdout.buffer.flush()
        number, new, packed, inputs, finals = pickle.load(sys.stdin.buffer)
        pipeline, packed = pipelines.setdefault(number, new), bytearray(packed)
        state = np.frombuffer(packed, pipeline.state_dtype)
        answer = packed, pipeline.advance(state, *inputs, finals=finals)


if __name__ == "__main__":
    tune_process()
    with suppress(EOFError):
        _serve()
