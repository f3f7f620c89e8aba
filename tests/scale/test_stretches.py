"""Replays in which each worker reads and whitens its own stretch."""

from itertools import pairwise

import numpy as np
import pytest
from support import CURVE, START, Results, at, event_time, json_lines, noise, rpstream, search
from testbed.drifting import Altered
from testbed.reference import chirp_like

from rpstream.io.results.job_cache import JobCache
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.settings import Settings
from rpstream.pipeline.stretches import stretch_messages
from rpstream.pipeline.workers import local_workers


def long_gap(seconds, samples):
    return np.where((seconds > 150) & (seconds < 270), np.nan, samples)


@pytest.mark.parametrize("stride", [0.5, 4])
def test_stretches_give_each_merger_and_each_second_once(heavy, stride):
    times = [30, 63.8, 127.82, 128 + 64 * 2 + 20, 319.9]  # The boundaries are 3/16 s before each multiple of 64.
    strain = Injected(noise(400), [chirp_like(heavy.bank, 0, at(time), 15, CURVE) for time in times])
    strain = Altered(strain, long_gap)
    with local_workers(1, JobCache(None)) as workers:
        pieces = Results(list(stretch_messages(Settings(stride=stride), heavy, strain, None, None, 64, workers)))
    whole = search(heavy, strain, stride=stride)

    assert [event_time(one) for one in pieces.events] == pytest.approx(times, abs=0.02)
    assert [one["snr"] for one in pieces.events] == pytest.approx([one["snr"] for one in whole.events], rel=0.03)
    statuses = pieces.of("status")
    assert (statuses[0]["start_ns"], statuses[-1]["stop_ns"]) == (at(0), at(400))
    assert all(one["stop_ns"] == later["start_ns"] for one, later in pairwise(statuses))
    seconds = [sum(b - a for one in run.of("status") for a, b in one["searched"]) for run in (pieces, whole)]
    assert seconds[0] == seconds[1]
    assert [one["state"] for one in statuses].count("stopped") == 1


def test_the_command_pairs_stretches_of_two_detectors(heavy_file):
    flags = "--simulate", 200, "--ifo", "H1", "--ifo", "L1", "--inject", "64.1,35,35,12", "--inject", "150,36,29,12"
    result = rpstream("replay", *flags, "--factors", heavy_file, "--stretch", 64, "--stride", 2, "--json")
    found = [one for one in json_lines(result.stdout, "candidate") if one["snr"] > 12]
    assert [(one["end_time"] - START + round(one["end_time_ns"] / 1e9), one["ifos"]) for one in found] == [
        (64, ["H1", "L1"]),
        (150, ["H1", "L1"]),
    ]
