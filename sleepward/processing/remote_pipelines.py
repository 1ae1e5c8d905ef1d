"""Runs pipelines in a worker process, which imports only this."""

from typing import Any

import numpy as np

from sleepward.runtime.worker import Worker
from stream_scoring.engine.pipeline import Finals, Pipeline, Provisionals
from stream_scoring.operators import Records

_Result = tuple[Provisionals, Finals | None]
_received: dict[int, Pipeline] = {}  # in the worker


class RemotePipelines:
    def __init__(self) -> None:
        self.worker = Worker(__name__)
        self._sent: dict[Pipeline, int] = {}

    def advance(self, pipeline: Pipeline, state: Records, *inputs: Any, finals: bool) -> _Result:
        """`Pipeline.advance`, for one of the worker's tasks."""
        # The pipeline itself is sent, since its model file may have changed since it was read.
        new = {} if pipeline in self._sent else {len(self._sent): pipeline}
        number = self._sent.setdefault(pipeline, len(self._sent))
        packed, result = self.worker.call(
            _advance, new, number, bytearray(state.tobytes()), inputs, finals
        )
        state.view(np.uint8)[:] = np.frombuffer(packed, np.uint8)
        return result


def _advance(
    new: dict[int, Pipeline], number: int, packed: bytearray, inputs: Any, finals: bool
) -> tuple[bytearray, _Result]:
    _received.update(new)
    state = np.frombuffer(packed, _received[number].state_dtype)
    return packed, _received[number].advance(state, *inputs, finals=finals)
