import pytest

from sleepward.care import turns


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(turns, "_LEAST_PAUSE_SECONDS", 0)
