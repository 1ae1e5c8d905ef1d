import pytest

from storage.tables.progress import get_progress
from tests.support.streams import simulated_epochs


@pytest.mark.parametrize("lost", [0, 5], ids=["whole", "with a hole that stays open"])
def test_a_backlog_that_arrives_after_live_data_ends_the_warm_up_at_once(new_ward, lost):
    def is_warming_up():
        return ward.do(lambda tx, subject: get_progress(tx.db, subject.key).warming_up, "w1")

    ward = new_ward(scorer="adaptive", rest_scorer="adaptive")
    epochs = simulated_epochs(2900)
    ward.now = epochs[-1].time + 60
    ward.send("w1", epochs[:1])
    ward.send("w1", epochs[2880:-1])
    assert is_warming_up()
    ward.send("w1", epochs[1:1440])
    ward.send("w1", epochs[1440 : 2880 - lost])
    assert not is_warming_up()
    ward.send("w1", epochs[-1:])
    assert not is_warming_up()
    assert not ward.rows("w1")[-1].warming_up
