import pytest

from sleepward.cluster.nodes.membership import plan


@pytest.mark.parametrize(("workers", "partitions"), [(1, 4), (3, 4), (5, 4), (7, 64), (4, 16)])
def test_partitions_spread_evenly_and_each_has_a_standby(workers, partitions):
    everyone = tuple(f"worker{number}" for number in range(workers))
    placement = plan(everyone, partitions)
    loads = [sum(place.owner == worker for place in placement) for worker in everyone]
    assert sum(loads) == partitions
    assert max(loads) - min(loads) <= 1
    assert all((place.owner != place.standby) == (workers > 1) for place in placement)
