import pytest

from ingest.broker import embedded as embedded_broker


@pytest.fixture(autouse=True, scope="module")
def _quick_rounds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(embedded_broker, "_TICK_SECONDS", 0.02)
        yield
