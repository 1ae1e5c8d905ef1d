"""The packet ids of brokers that cannot run here, and of cases too long to send."""

import pytest

from ingest.mqtt.gaps import Gaps
from ingest.mqtt.transport import Incoming


def messages(ids, *, dup=False):
    return [Incoming("t", b"", 0, each, 1, retain=False, dup=dup) for each in ids]


@pytest.mark.parametrize(
    "ids",
    [
        [*range(65_000, 65_536), *range(1, 500)],
        [*range(1, 801), *range(1, 501), *range(801, 900)],  # the lowest free id
        [*range(1, 200), 201, 200, 202],
        [n * 7919 % 65_535 + 1 for n in range(1000)],
    ],
)
def test_other_ways_of_numbering_show_no_gap(ids):
    gaps = Gaps()
    gaps.note(messages(ids))
    assert gaps.review(is_idle=True) == (False, 0)


def test_on_a_busy_connection_only_what_never_comes_again_is_lost():
    gaps = Gaps()
    gaps.note(messages([*range(65_000, 65_500), 65]))  # 100 are skipped, across the wrap
    assert gaps.review(is_idle=False) == (True, 0)
    gaps.note(messages(range(65_500, 65_530), dup=True))
    assert gaps.review(is_idle=False) == (False, 0)  # more may follow
    gaps.note(messages([66]))
    assert gaps.review(is_idle=False) == (True, 0)
    gaps.note(messages([67]))
    assert gaps.review(is_idle=False) == (False, 70)
    assert gaps.review(is_idle=True) == (False, 0)
