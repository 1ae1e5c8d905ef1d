import pytest

from sleepward.runtime import context


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(context, "_LEAST_PAUSE_SECONDS", 0)
