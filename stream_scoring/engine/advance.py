"""The engine's entry point, for live streams and for `sleepward score` on a file.

The Python API's `score` and training use offline/arrays.py, which drives the same pipelines.
"""

from collections.abc import Callable, Mapping, Sequence

from stream_scoring.engine.batching import Job, run_jobs
from stream_scoring.engine.events import Update
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import Epoch

RunJobs = Callable[[Sequence[Job]], None]


def advance(
    arrivals: Mapping[Stream, Sequence[Epoch]],
    now: float,
    timing: Timing,
    *,
    close: bool = False,
    run: RunJobs = run_jobs,
) -> dict[Stream, Update]:
    """Give each stream its epochs, in order of arrival, and score all streams together.

    `now` is in seconds on any clock that never runs backwards. Pass a stream no epochs to let its
    deadline act. `close` waits for nothing more, as at the end of a file.
    """
    updates = {stream: Update() for stream in arrivals}
    working = [
        stream.work(epochs, now, timing, updates[stream], close=close)
        for stream, epochs in arrivals.items()
    ]
    while working:
        jobs = {work: job for work in working if (job := next(work, None))}
        run(list(jobs.values()))
        working = list(jobs)
    return updates
