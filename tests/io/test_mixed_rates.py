"""Archives of several sample rates, and the fingerprints of their data."""

import os
import pickle
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import CURVE, START, at, noise

from rpstream.injections.signals import Chirp
from rpstream.io.strain import open_strain
from rpstream.io.strain.archive import identity, single_rate_parts
from rpstream.io.strain.injected import Injected


def write(folder, second, seconds, rate):
    """Each sample is its own time from `START`."""
    path = folder / f"{second}-{seconds}-{rate}.hdf5"
    with h5py.File(path, "w") as file:
        file.update({"meta/Detector": "H1", "strain/Strain": second + np.arange(seconds * rate) / rate})
        file["strain/Strain"].attrs.update(Xstart=START + second, Xspacing=1 / rate)
    return path


def seconds_of(archive):
    return [
        (start / archive.sample_rate - START, stop / archive.sample_rate - START) for start, stop in archive.segments
    ]


def test_all_the_real_noise_is_one_input(data):
    archives = open_strain([data / "noise"])
    assert [one.ifo for one in archives] == ["H1", "L1", "V1"]
    for archive in archives:
        named = [path.stem.split("-")[-2:] for path in data.glob(f"noise/*{archive.ifo}_*")]
        expected = sorted((int(start) - START, int(start) + int(length) - START) for start, length in named)
        assert sorted(span for part in single_rate_parts(archive) for span in seconds_of(part)) == expected


@pytest.mark.parametrize("seed", range(8))
def test_parts_cover_each_second_once(tmp_path, seed):
    rng, covered = np.random.default_rng(seed), np.zeros(30, bool)
    for rate in (1024, 2048, 4096, 1024, 2048):
        second, seconds = rng.integers(24), rng.integers(1, 7)
        write(tmp_path, second, seconds, rate)
        covered[second : second + seconds] = True
    (archive,), counts = open_strain([tmp_path]), np.zeros(30, int)
    for part in pickle.loads(pickle.dumps(single_rate_parts(archive))):
        rate = part.sample_rate
        samples = part.read(START * rate, (START + 30) * rate)
        present = np.isfinite(samples)
        assert np.array_equal(samples[present], np.flatnonzero(present) / rate)
        assert present.sum() == sum(stop - start for start, stop in part.segments)
        counts += present[::rate]
    assert np.array_equal(counts, covered)
    assert sum(stop - start for start, stop in seconds_of(archive)) == covered.sum()


def test_a_short_file_does_not_split_a_long_one(tmp_path):
    (archive,) = open_strain([write(tmp_path, 0, 10, 2048), write(tmp_path, 4, 2, 4096)])
    assert [(part.sample_rate, seconds_of(part)) for part in single_rate_parts(archive)] == [(2048, [(0, 10)])]


def test_signals_are_added_at_each_rate(tmp_path):
    (archive,) = open_strain([write(tmp_path, 0, 8, 1024), write(tmp_path, 8, 8, 2048)])
    chirps = [Chirp(at(time), 35, 35, 20, CURVE, 25) for time in (5, 13)]
    parts = pickle.loads(pickle.dumps(single_rate_parts(Injected(archive, chirps))))
    assert [(part.sample_rate, len(part.signals)) for part in parts] == [(1024, 2), (2048, 2)]
    assert all(np.isfinite(part.read(*part.segments[0])).all() for part in parts)
    assert single_rate_parts(simulated := noise(8)) == [simulated]


def test_identity_follows_only_the_files_under_the_span(tmp_path):
    def now():
        return identity(*open_strain([tmp_path]), START + 2, START + 6)

    path, first = write(tmp_path, 0, 5, 1024), now()
    write(tmp_path, 6, 2, 1024), write(tmp_path, 10, 2, 4096), write(tmp_path, -4, 4, 1024)
    assert now() == first
    os.utime(path, ns=(0, 0))
    touched = now()
    write(tmp_path, 5, 1, 2048)
    assert len({first, touched, now()}) == 3


def test_identity_of_simulations_and_signals():
    def of(archive):
        return identity(pickle.loads(pickle.dumps(archive)), START + 10, START + 20)

    near, far = (Chirp(at(time), 35, 35, 20, CURVE, 25) for time in (15, 50))
    assert of(noise(60)) == of(noise(90))
    assert of(Injected(noise(60), [near])) == of(Injected(noise(60), [far, near]))
    others = [noise(60), noise(15), noise(60, seed=1), noise(60, ifo="L1"), noise(60, rate=4096)]
    others += [Injected(noise(60), [one]) for one in (near, replace(near, snr=21))]
    assert len(set(map(of, others))) == len(others)


def test_a_month_in_the_layout_of_mlgwsc_opens_without_being_read(tmp_path):
    starts = [START + 86400 * day for day in range(30)]
    with h5py.File(tmp_path / "foreground.hdf", "w") as file:
        for name in (f"{ifo}/{start}" for ifo in ("H1", "L1") for start in starts):
            strain = file.create_dataset(name, (8000 * 2048,), "f4", chunks=(4096,), compression="gzip")
            strain.attrs.update(start_time=float(name[3:]), delta_t=1 / 2048)
            strain[:4096] = 1e-21 if "H1" in name else 2e-21
    tracemalloc.start()
    archives = open_strain([tmp_path / "foreground.hdf"])
    samples = [one.read(starts[7] * 2048, starts[7] * 2048 + 1)[0] for one in archives]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [(one.ifo, len(one.segments)) for one in archives] == [("H1", 30), ("L1", 30)]
    assert samples == pytest.approx([1e-21, 2e-21], abs=0, rel=1e-6) and peak < 2**22
