"""The time since the last movement: the one feature that reaches back over earlier epochs."""

from array import array
from collections.abc import Iterable

from stream_scoring.epochs import Epoch

SINCE_MOVEMENT = "seconds_since_movement"


def with_time_since_movement(epochs: Iterable[Epoch], so_far: float) -> tuple[list[Epoch], float]:
    """Add it to consecutive epochs, and return its last value. An epoch without data resets it."""
    counted = []
    for epoch in epochs:
        still = epoch.features.get("still_seconds") if epoch.features else None
        if still is None or epoch.features is None:
            so_far = 0.0
        else:
            (still,) = array("f", [still])  # as the journal keeps it, so that a replay is exact
            so_far = round(so_far + epoch.seconds if still >= epoch.seconds else still, 2)
            epoch = epoch._replace(features=epoch.features | {SINCE_MOVEMENT: so_far})
        counted.append(epoch)
    return counted, so_far
