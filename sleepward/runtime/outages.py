"""The sites whose silent devices get more grace, since a source's own broker is or was down."""

import math
import time


class Outages:
    def __init__(self, grace_seconds: float) -> None:
        self._grace_seconds = grace_seconds
        self._spans: dict[tuple[str, str], tuple[float, float]] = {}  # by site and source

    def note(self, site: str, source: str, *, is_down: bool) -> None:
        """Afterwards a site gets back the grace that the outage took."""
        now = time.monotonic()
        began, end = self._spans.get((site, source), (now, now))
        if is_down and end < math.inf:
            self._spans[site, source] = now - max(end - now, 0), math.inf
        elif not is_down and end == math.inf:
            self._spans[site, source] = began, now + min(now - began, self._grace_seconds)

    def sites_in_grace(self) -> set[str]:
        now = time.monotonic()
        return {site for (site, _), (_, end) in dict(self._spans).items() if now < end}
