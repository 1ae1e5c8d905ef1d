from contextlib import chdir

import pytest

from tests.compatibility.stored import RELEASES
from tests.support.maintenance import command


@pytest.fixture(scope="session", params=RELEASES, ids=lambda release: release.name)
def release(request):
    """The folder of what a release has stored."""
    return request.param


@pytest.fixture(scope="session")
def run_in():
    """Runs one of today's commands in a folder, and returns what it printed."""

    def run(folder, *arguments):
        with chdir(folder):
            result = command(*arguments)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run
