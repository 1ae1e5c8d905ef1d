import pytest

from sleepward.runtime import time_slices


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(time_slices, "_LEAST_PAUSE_SECONDS", 0)
