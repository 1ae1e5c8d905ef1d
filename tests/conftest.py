import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["tests.support.wards", "tests.support.servers"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

_DATA = os.environ.get("SLEEPWARD_TEST_DATA")
# The developer's own settings must not reach the code under test.
for _name in [name for name in os.environ if name.startswith("SLEEPWARD_")]:
    if _name != "SLEEPWARD_TEST_DATA":
        del os.environ[_name]
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def test_data():
    if not _DATA:
        pytest.skip("set SLEEPWARD_TEST_DATA to the folder of public recordings")
    return Path(_DATA).resolve()
