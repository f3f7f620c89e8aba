"""Replays of strain that comes in stretches with nothing in common: far apart, or at different rates."""

import signal
import subprocess
import time
from itertools import pairwise

import h5py
import numpy as np
import pytest
from support import CURVE, RPSTREAM, START, Results, at, event_time, noise, rpstream, search
from testbed.drifting import reshaped

from rpstream.injections.signals import Chirp
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.results.job_cache import JobCache
from rpstream.io.strain import open_strain
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.settings import Settings
from rpstream.pipeline.stretches import stretch_messages
from rpstream.pipeline.workers import Workers, local_workers

YEAR = 2**25
QUIET = reshaped(CURVE, lambda hertz: np.where(hertz < 100, 0.01, 1))


def write(folder, second, seconds, rate=2048, psd=CURVE, blank=slice(0)):
    """Noise with a merger of SNR 20, 4 s before its end."""
    chirp = Chirp(at(second + seconds - 4), 35, 35, 20, psd, 25)
    samples = Injected(noise(1, psd=psd, rate=rate), [chirp]).read(*((START + second + np.array([0, seconds])) * rate))
    samples[blank] = np.nan
    with h5py.File(folder / f"{second}.hdf5", "w") as file:
        file.create_dataset("H1", data=samples).attrs.update(x0=START + second, dx=1 / rate)


def gaps_of(results, reason):
    gaps = (gap for status in results.of("status") for gap in status["gaps"])
    return sum(stop - start for start, stop, why in gaps if why == reason) / 1e9


def assert_finds_only(results, times, end):
    assert [event_time(one) for one in results.events] == pytest.approx(times, abs=0.02)
    assert [one["snr"] for one in results.events] == pytest.approx([20] * len(times), abs=4)
    statuses = results.of("status")
    assert (statuses[0]["start_ns"], statuses[-1]["stop_ns"]) == (at(0), at(end))
    assert all(one["stop_ns"] == later["start_ns"] for one, later in pairwise(statuses))
    assert [one["state"] for one in statuses].count("stopped") == 1
    assert not any("refresh has taken" in alarm for one in statuses for alarm in one["alarms"])


@pytest.fixture(scope="module")
def scattered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scattered")
    write(folder, 0, 5)  # too short for a PSD
    write(folder, 1000, 24, 1024, QUIET)
    write(folder, YEAR, 24, 1024)
    write(folder, YEAR + 24, 28, 4096, QUIET)
    write(folder, YEAR + 52, 28, 2048)
    return open_strain([folder])[0]


def test_each_stretch_has_its_own_psd_and_rate(heavy, scattered):
    results = search(heavy, scattered, stride=4)
    assert_finds_only(results, [1020, YEAR + 20, YEAR + 48, YEAR + 76], YEAR + 80)
    assert gaps_of(results, "no PSD yet") == 3 and gaps_of(results, "sample rate changed") == 8


def test_workers_get_no_jobs_for_the_time_between_files(heavy, scattered):
    jobs = []
    with local_workers(1, JobCache(None)) as workers:
        counting = Workers(lambda *job: jobs.append(job) or workers.submit(*job), workers.count, workers.cache)
        results = Results(list(stretch_messages(Settings(stride=4), heavy, scattered, None, None, 64, counting)))
    assert_finds_only(results, [1020, YEAR + 20, YEAR + 48, YEAR + 76], YEAR + 80)
    assert len(jobs) == 3


def test_a_long_gap_within_a_file_ends_a_stretch(heavy, tmp_path):
    write(tmp_path, 0, 24, psd=QUIET)
    write(tmp_path, 24, 60, blank=slice(37 * 2048))
    results = search(heavy, *open_strain([tmp_path]), stride=4, refresher={"psd_duration": 32})
    assert_finds_only(results, [20, 80], 84)


def test_real_files_of_many_runs_give_no_event_at_an_edge(heavy, data):
    names = ("GW170608", "GW170727", "GW191204_171526")  # notched, then not, then at another rate
    (archive,) = open_strain([path for name in names for path in data.glob(f"noise/H-*{name}*")])
    edges = np.ravel(archive.segments) / archive.sample_rate
    results = search(heavy, archive, stride=4)
    assert not [one for one in results.events if np.abs(one["end_time"] - edges).min() < 10 and one["snr"] > 8]
    assert sum(stop - start for one in results.of("status") for start, stop in one["searched"]) > 260e9


def test_time_that_a_state_vector_rules_out_is_called_so(heavy, tmp_path):
    strain = Injected(noise(24), [Chirp(at(time), 35, 35, 20, CURVE, 25) for time in (9, 20)])
    state = np.repeat(np.array([3, 1, 3], np.uint32), [6 * 16, 4 * 16, 14 * 16])
    series = {"H1:GDS-CALIB_STRAIN": Series(at(0), 2048, strain.read(*strain.segments[0]))}
    write_frame_file(tmp_path / "frame.gwf", series | {"H1:GDS-CALIB_STATE_VECTOR": Series(at(0), 16, state)})
    results = search(heavy, *open_strain([tmp_path]), CURVE, stride=4)
    assert_finds_only(results, [20], 24)
    assert gaps_of(results, "not observing") == 4


def test_a_plain_replay_goes_on_after_a_kill(heavy_file, tmp_path):
    output, pieces = tmp_path / "triggers.h5", tmp_path / ".triggers.h5.pieces"
    flags = "replay", "--simulate", "1200", "--factors", heavy_file, "--stride", "8", "--inject", "30,35,35,20"
    with subprocess.Popen([*RPSTREAM, *flags, "-o", output], stdout=subprocess.DEVNULL) as process:
        while not (kept := list(pieces.glob("[!.]*"))) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    again = rpstream("--debug", *flags, "-o", output)
    assert again.stderr.count("was finished by an earlier run") >= len(kept)
    assert "events: 1" in again.stdout and not pieces.exists()
