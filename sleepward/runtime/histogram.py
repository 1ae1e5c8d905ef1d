"""A Prometheus histogram that takes a batch at once."""

from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client.core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector, CollectorRegistry
from prometheus_client.utils import floatToGoString


class BatchHistogram(Collector):
    def __init__(
        self, name: str, meaning: str, buckets: Sequence[float], registry: CollectorRegistry
    ) -> None:
        self._name, self._meaning, self._edges = name, meaning, np.array([*buckets, np.inf])
        self._totals = np.zeros(len(self._edges), np.int64), 0.0
        self._largest: float | None = None
        registry.register(self)

    def observe(self, seconds: Sequence[float]) -> None:
        if seconds:
            counts, total = self._totals
            added = np.bincount(np.searchsorted(self._edges, seconds), minlength=len(counts))
            self._totals = counts + added, total + sum(seconds)
            self._largest = max(self._largest or 0.0, *seconds)

    def take_largest(self) -> float | None:
        """Of the values observed since the last call."""
        largest, self._largest = self._largest, None
        return largest

    def collect(self) -> Iterator[Metric]:
        counts, total = self._totals
        buckets = zip(map(floatToGoString, self._edges), counts.cumsum().tolist(), strict=True)
        yield HistogramMetricFamily(self._name, self._meaning, list(buckets), total)
