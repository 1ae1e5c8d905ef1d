"""Simulated hearts. They check arithmetic and plumbing, and say nothing about accuracy."""

import numpy as np


def with_simulated_heart(epochs, seed=0):
    """A wandering heart rate and two features on every epoch that has a count."""
    rng = np.random.default_rng(seed)
    minutes = np.array([epoch.time - epochs[0].time for epoch in epochs]) / 60
    unrest = 1 + 3 * np.sin(minutes / 14) ** 8
    rates = 60 + 4 * np.sin(minutes / 9) + unrest * rng.normal(0, 1.5, len(epochs))
    return [
        epoch
        if epoch.count is None
        else epoch._replace(
            heart_rate=round(rate + min(epoch.count, 300) / 20, 1),
            features={"hrv_rmssd_ms": round(2000 / rate), "inclination_z": epoch.time // 900 % 180},
        )
        for epoch, rate in zip(epochs, rates.tolist(), strict=True)
    ]


def swinging_intervals(seconds, mean_ms=1000, swings=()):
    """Intervals that follow sine waves, each given as (hertz, amplitude in ms)."""
    intervals, time = [], 0.0
    while time + mean_ms / 1000 <= seconds:
        ends = time + mean_ms / 1000
        intervals.append(mean_ms + sum(a * np.sin(2 * np.pi * hz * ends) for hz, a in swings))
        time += intervals[-1] / 1000
    return np.array(intervals)


def simulated_ecg(beats, rate_hz, seed=0):
    """P, Q, R, S and T waves at each of `beats` (seconds), with drift, hum and noise, in mV."""
    time = np.arange(round((beats[-1] + 0.6) * rate_hz)) / rate_hz
    after = np.searchsorted((beats[1:] + beats[:-1]) / 2, time)
    from_beat = time - beats[after]
    waves = [(-0.2, 0.15, 0.025), (-0.03, -0.1, 0.01), (0, 1, 0.01), (0.03, -0.2, 0.01)]
    waves.append((0.25, 0.3, 0.04))
    ecg = sum(size * np.exp(-(((from_beat - at) / width) ** 2) / 2) for at, size, width in waves)
    noise = np.random.default_rng(seed).normal(0, 0.02, len(time))
    return ecg + 0.4 * np.sin(2 * np.pi * 0.2 * time) + 0.03 * np.sin(2 * np.pi * 50 * time) + noise
