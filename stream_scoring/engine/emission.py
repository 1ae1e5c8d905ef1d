"""Passes a job's states on, but none a second time."""

from stream_scoring.engine.batching import Job
from stream_scoring.engine.events import FinalRun, Update


def emit_provisionals(job: Job, fresh: set[int], update: Update) -> None:
    """Of the epochs whose times are in `fresh`, from which they are then removed."""
    if fresh:
        update.provisionals += [each for each in job.provisionals if each.epoch.time in fresh]
        fresh.difference_update(range(job.epochs[0].time, *job.cursor[:2]))


def emit_finals(job: Job, watermark: list[int], before: int, update: Update) -> None:
    """From each track's watermark, which is then moved on, to `before`."""
    for run in job.finals:
        track, start, seconds, states, probabilities = run
        end = start + len(states) * seconds
        if watermark[track] <= start and end <= before:
            update.finals.append(run)
            watermark[track] = end
            continue
        low = max(0, (watermark[track] - start) // seconds)
        high = max(0, (before - start) // seconds)
        if states[low:high]:
            start += low * seconds
            run = FinalRun(track, start, seconds, states[low:high], probabilities[low:high])
            update.finals.append(run)
            watermark[track] = run.end
