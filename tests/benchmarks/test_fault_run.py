"""A short form of the fault run, and the proof that each of its checks can fail."""

import random
import signal

from benchmarks.fault_run import run
from benchmarks.faults.checks import CHECKS, violations
from benchmarks.faults.home import Home
from benchmarks.faults.kinds import KINDS, Fault, choose, watch
from stream_scoring.epochs import Epoch
from tests.faults.trial import NOW, topic
from tests.support.maintenance import command
from tests.support.servers import wait_for

SHORT_RUN = [
    Fault("disk full"),
    Fault("clock jumped back", "service killed"),
    Fault("broker killed"),
    Fault("InfluxDB killed", "service paused"),
    Fault("webhook down", "receiver killed"),
]


def test_a_seed_gives_the_same_faults_and_200_hold_every_kind():
    def draw():
        brokers = "embedded", "mosquitto"
        return [choose(100, broker, random.Random(f"1 {broker}")) for broker in brokers]

    names = [name for faults in draw() for fault in faults for name in fault.names]
    assert (len(names), set(names), draw()) == (200, set(KINDS), draw())


def test_a_short_run_passes_and_each_check_fails_once_its_promise_is_broken(tmp_path):
    with Home(tmp_path / "home", "embedded", len(SHORT_RUN)) as home:
        assert run(home, SHORT_RUN, random.Random(1)) == {check: [] for check in CHECKS}
        assert home.lasting_faults == 7

        home.hook.status = 400  # the notice is given up
        home.low_batteries.append("refused")
        low = {"start": NOW, "epoch_seconds": 60, "counts": [1], "battery": 5}
        home.service.publish([(topic("refused"), low)])
        wait_for(lambda: any(each.status == 400 for each in home.hook.received), "the notice")
        watch(home, "a fault that nothing reports", ("nothing",), 0, limit=0.2)
        home.service.stop(signal.SIGKILL)  # so InfluxDB is not repaired
        command("rescore", "--subject", "r0", "--scorer", "sadeh", "--data", home.service.data)
        home.note_finals()
        home.recordings["r1"].insert(0, Epoch(home.recordings["r1"][0].time - 60, 60, 1))  # unsent
        found = violations(home)
    assert [check for check in CHECKS if not found[check]] == []
    assert [text.split()[0] for text in found["nothing acknowledged is lost"]] == ["r1"]
    assert "r0" in found["finals equal those of `sleepward score`"][0]
