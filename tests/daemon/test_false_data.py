"""Data that are not what they seem become a declared gap, and never a candidate."""

import math
from dataclasses import dataclass
from itertools import pairwise
from threading import Event

import numpy as np
import pytest
from support import CURVE, START, at, event_time, noise, search
from testbed.harness import CHANNEL
from testbed.simulated_network import replayed

from rpstream.elements.buffers import Gap, Strain
from rpstream.elements.sources.frames import FrameSource
from rpstream.injections.signals import Chirp
from rpstream.io.frames.directory import FrameDirectory
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.frames.quality import BitRule
from rpstream.io.strain.injected import Injected
from rpstream.messages import Sender
from rpstream.messages.status import blank_status
from rpstream.pipeline.network.independence import NOT_INDEPENDENT, IndependenceGuard
from rpstream.pipeline.settings import Settings

RATE = 2048
DESIGN = {"psd": "aLIGOZeroDetHighPower"}


@dataclass
class InMemory:
    ifo: str
    samples: np.ndarray
    sample_rate = RATE

    @property
    def segments(self):
        return [(START * RATE, START * RATE + len(self.samples))]

    def read(self, start, stop):
        return self.samples[start - START * RATE : stop - START * RATE].copy()


def strain(seconds, ifo="H1", mergers=(), snr=20):
    archive = Injected(noise(seconds, ifo=ifo), [Chirp(at(time), 35, 35, snr, CURVE, 25) for time in mergers])
    return archive.read(START * RATE, (START + seconds) * RATE)


def gaps_of(messages, reason):
    statuses = (message for message in messages if message["type"] == "status")
    return [(one["ifo"], *gap[:2]) for one in statuses for gap in one["gaps"] if gap[2] == reason]


@pytest.mark.parametrize("fault", ["sound", "truncated", "another channel", "not observing"])
def test_a_name_that_claims_too_long_costs_one_frame(tmp_path, fault):
    samples = strain(8).reshape(8, RATE)
    for second in range(8):
        is_odd = second == 3
        channels = {
            "H1:OTHER" if is_odd and fault == "another channel" else CHANNEL: Series(at(second), RATE, samples[second]),
            "H1:STATE": Series(at(second), 1, np.array([not (is_odd and fault == "not observing")], np.int32)),
        }
        write_frame_file(path := tmp_path / f"H-H1_test-{START + second}-{3000 if is_odd else 1}.gwf", channels)
        if is_odd and fault == "truncated":
            path.write_bytes(path.read_bytes()[:500])
    source = FrameSource(tmp_path, CHANNEL, "*.gwf", BitRule("H1:STATE", 1), {}, 60, 0, 120, 0, 1)
    seen = []
    for buffer in source.buffers(Event()):
        seen += [buffer] * isinstance(buffer, Gap | Strain)
        if len(seen) == 8 or (isinstance(buffer, Gap) and buffer.stop > (START + 8) * RATE):
            break
    assert [(one.start // RATE - START, type(one)) for one in seen] == [
        (n, Gap if n == 3 else Strain) for n in range(8)
    ]


def test_the_frames_of_a_sites_other_detectors_are_passed_over(tmp_path):
    for name in ("E-E1_STRAIN", "E-E2_STRAIN", "E-E3_STRAIN", "E-ALL", "H-H1_STRAIN"):
        (tmp_path / f"{name}-{START}-1.gwf").touch()
    frames = FrameDirectory(tmp_path, "*.gwf", "E2")
    assert frames.refresh() == []
    assert [frame.path.name.split("-")[1] for frame in frames.waiting] == ["ALL", "E2_STRAIN"]


def test_a_merger_that_is_played_again_is_found_once(heavy):
    samples = strain(32, mergers=[8.5, 28.5])
    samples[16 * RATE + 77 : 22 * RATE + 77] = samples[4 * RATE : 10 * RATE]
    results = search(heavy, InMemory("H1", samples), refresher=DESIGN)
    assert [round(event_time(event), 1) for event in results.events] == [8.5, 28.5]
    gaps = gaps_of(results.messages, "repeated samples")
    assert at(15.7) < gaps[0][1] <= at(16.03) and at(22.04) <= gaps[-1][2] < at(22.4)
    assert all(one[2] == following[1] for one, following in pairwise(gaps))


def test_a_copy_under_another_name_is_a_gap_and_a_loud_merger_in_both_is_not(heavy):
    settings = Settings.model_validate({"refresher": DESIGN})
    hanford = strain(12, mergers=[8.5], snr=150)
    copied = list(replayed(heavy, [InMemory("H1", hanford), InMemory("L1", -np.roll(hanford, 9))], settings))
    assert [one["ifos"] for one in copied if one["type"] == "candidate"] == [["H1"]]
    assert {gap[0] for gap in gaps_of(copied, NOT_INDEPENDENT)} == {"L1"}
    statuses = [one for one in copied if one["type"] == "status" and one["ifo"] == "L1"]
    assert not any(one["searched"] for one in statuses) and "shares noise with H1" in statuses[5]["alarms"][0]

    true = list(replayed(heavy, [InMemory("H1", hanford), InMemory("L1", strain(12, "L1", [8.5], 150))], settings))
    assert ["H1", "L1"] in [one["ifos"] for one in true if one["type"] == "candidate"]
    assert not gaps_of(true, NOT_INDEPENDENT)


def used(streams, stride, delays):
    """For each detector and stride, whether the guard lets it through. Each detector is `delays` strides late."""
    guard, length = IndependenceGuard(streams, late_limit=60), round(stride * RATE)
    count, passed = len(streams["H1"]) // length, {ifo: [] for ifo in streams}
    for _, number, ifo in sorted((n + delays.get(ifo, 0), n, ifo) for ifo in streams for n in range(count)):
        start, stop = at(number * stride), at((number + 1) * stride)
        samples = streams[ifo][number * length :][:length].astype(np.float32)
        whitened = {"type": "whitened", "ifo": ifo, "start_ns": start, "history": False, "samples": samples}
        status = blank_status(Sender(ifo=ifo, factor_epoch=0, bank=""), "searching", start, stop)
        whitened, status = guard.checked([whitened, status | {"searched": [[start, stop]]}])
        assert whitened["samples"].any() == bool(status["searched"]) != bool(status["alarms"])
        passed[ifo].append(bool(status["searched"]))
    return {ifo: np.array(one) for ifo, one in passed.items()}


@pytest.mark.parametrize("stride", [0.25, 1, 4])
@pytest.mark.parametrize("made", ["H1", "V1"])
@pytest.mark.parametrize("delay", [0, 2, 24])
def test_a_stream_made_from_the_others_is_never_used_beside_them(stride, made, delay):
    streams = dict(zip(("H1", "L1", "V1"), np.random.default_rng(0).normal(size=(3, 32 * RATE)), strict=True))
    others = sorted(streams.keys() - {made})
    streams[made] = -(streams[others[0]] + streams[others[1]]) / 2**0.5
    passed = used(streams, stride, {made: round(delay / stride)})
    tested = slice(math.ceil(1 / stride) - 1, None)  # A test needs most of a second.
    assert not any((passed[made] & passed[other])[tested].any() for other in others)
    assert all(passed[other][-4:].all() for other in others) and not passed[made][-4:].any()
