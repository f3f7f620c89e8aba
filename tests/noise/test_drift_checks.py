import numpy as np

from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.drift import BAND_EDGES
from rpstream.noise.monitor import NoiseMonitor
from rpstream.noise.timeline import Timeline
from rpstream.noise.tracking import PsdTracker
from rpstream.noise.whitening import WhiteningFilter


def test_calm_noise_is_checked_seldom_and_a_new_line_at_once(monkeypatch):
    conditioning, timeline, random = Conditioning(RATE, 25), Timeline(0, 8 * RATE), np.random.default_rng(0)
    monitor, checks, estimate, line_from = NoiseMonitor(128, 32, 0.01, True, (0.1, 1e5)), [], PsdTracker.estimate, 300
    monkeypatch.setattr(PsdTracker, "estimate", lambda *arguments: checks.append(second) or estimate(*arguments))
    for second in range(line_from + 18):
        line = 0.15 * np.sin(2 * np.pi * 110 * np.arange(RATE) / RATE) * (second >= line_from)
        timeline.add_strain(2e-22 * (random.normal(size=RATE) + line), conditioning)
        monitor.observe(timeline, second * RATE, [])
        if found := monitor.measure(conditioning):
            monitor.adopt(WhiteningFilter(conditioning, found.psd), np.ones((1, len(BAND_EDGES) - 1), "f4"), found)
    waits = np.diff([second for second in checks if second < line_from])
    assert waits.max() == 64
    assert len(waits) <= 8
    assert checks[-1] >= line_from
