from zoneinfo import ZoneInfo

from sleepward.demo.simulator import simulated_ward

ZONE = ZoneInfo("Europe/Berlin")
NOW = 1_775_044_800  # 2026-04-01 12:00 UTC, three days after the clocks went forward
DAY = 86400


def test_history_and_live_epochs_join_across_a_clock_change_and_a_restart():
    start = NOW - 5 * DAY
    whole = simulated_ward(ZONE, NOW)[4].epochs(start, NOW)
    restarted = simulated_ward(ZONE, NOW + 600)[4]
    pieces = [restarted.epochs(at, min(at + 7001, NOW)) for at in range(start, NOW, 7001)]
    assert [epoch for piece in pieces for epoch in piece] == whole
    assert [epoch.time for epoch in whole] == list(range(start + 20, NOW, 60))


def test_one_epoch_starts_every_five_seconds():
    ward = simulated_ward(ZONE, NOW)
    times = [epoch.time for resident in ward for epoch in resident.epochs(NOW, NOW + 60)]
    assert times == list(range(NOW, NOW + 60, 5))


def test_the_ward_has_gaps_bare_wrists_and_draining_batteries():
    ward = simulated_ward(ZONE, NOW)
    epochs = [epoch for resident in ward for epoch in resident.epochs(NOW - 7 * DAY, NOW)]
    assert 0 < sum(epoch.count is None for epoch in epochs) < len(epochs) / 50
    assert 0 < sum(epoch.off_wrist for epoch in epochs) < len(epochs) / 20
    assert all(0 < resident.battery(NOW) <= 100 for resident in ward)
    assert sum(r.battery(NOW + 3600) < r.battery(NOW) for r in ward) >= 11
