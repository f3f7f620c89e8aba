"""A real Dask scheduler with two worker processes, against local runs."""

import resource
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import numpy as np
import pytest
from support import CURVE, at, factors_of, noise, rpstream, search
from testbed.drifting import Altered, glitch, raised_below_60_hz
from testbed.reference import chirp_like

from rpstream.factors.factorize import factorize
from rpstream.factors.model import Recipe
from rpstream.io.banks import write_bank
from rpstream.io.results.job_cache import JobCache
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.dask_replay import on_workers
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Settings
from rpstream.pipeline.workers import dask_workers, local_workers

distributed = pytest.importorskip("distributed")

SEGMENT = 16 * 2048


def troubled(heavy):
    """With a refresh, and a merger, a gap and a glitch each on a segment's edge."""
    chirps = [chirp_like(heavy.bank, 0, at(time), 15, CURVE) for time in (15.8, 16.81, 32.8125, 47.99, 64.9)]
    strain = Injected(noise(128), chirps)
    return Altered(strain, lambda t, x: np.where((t > 78) & (t < 99), np.nan, x + glitch(t, 113.001, 1e-19)))


def messages_on_workers(heavy, workers):
    nodes = replay_nodes(Settings(lanes=2), heavy, troubled(heavy), psd=raised_below_60_hz(CURVE))
    return messages_of(on_workers(nodes, workers, SEGMENT))


@pytest.fixture(scope="module")
def local(heavy):
    results = search(heavy, troubled(heavy), raised_below_60_hz(CURVE))
    assert (len(results.events) >= 4, results.of("status")[-1]["factor_epoch"]) == (True, 1)
    return results.messages


def test_a_cluster_gives_the_local_results_even_when_a_worker_is_killed(heavy, local, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, loopback = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    loopback += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
    with ExitStack() as stack:
        processes = []
        for arguments in (["scheduler", "--port", str(port)], worker, worker):
            command = [sys.executable, "-m", "dask", *arguments, *loopback]
            processes.append(stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)))
            stack.callback(processes[-1].kill)
        client = stack.enter_context(distributed.Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)

        write_bank(tmp_path / "bank.hdf", heavy.bank, {})
        outputs = []
        for name, flags in [("local", []), ("cluster", ["--scheduler", address])]:
            factors, triggers = tmp_path / f"{name}.h5", tmp_path / f"{name}-triggers.h5"
            rpstream("factorize", tmp_path / "bank.hdf", "--psd", "aLIGOZeroDetHighPower", "-o", factors, *flags)
            strain = ["--simulate", 30, "--inject", "20,35,35,20", "--lanes", 2]
            printed = rpstream("replay", *strain, "--factors", factors, "-o", triggers, "--json", *flags).stdout
            outputs.append((factors.read_bytes(), printed, triggers.read_bytes()))
        assert outputs[0] == outputs[1]
        assert not list(tmp_path.glob(".*pieces"))

        def kill_a_busy_worker():
            while not any("search_segment" in str(keys) for keys in client.processing().values()):
                time.sleep(0.002)
            busy = next((name for name, keys in client.processing().items() if keys), next(iter(pids)))
            next(process for process in processes if process.pid == pids[busy]).kill()

        pids = client.run(lambda: __import__("os").getpid())
        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        with dask_workers(address, JobCache(None)) as workers:
            np.testing.assert_equal(list(messages_on_workers(heavy, workers)), local)
        assert [process.poll() for process in processes].count(None) == 2


def counting(workers, names):
    def submit(function, *arguments):
        names.append(getattr(function, "__name__", "job"))
        return original(function, *arguments)

    original = workers.submit
    return type(workers)(submit, workers.count, workers.cache)


def test_an_interrupted_replay_resumes(heavy, local, tmp_path):
    pieces, jobs = JobCache(tmp_path / "pieces"), []
    with local_workers(1, pieces) as workers:
        interrupted = messages_on_workers(heavy, workers)
        next(message for message in interrupted if message.get("stop_ns", 0) > at(50))
        interrupted.close()
        kept = sorted(pieces.folder.iterdir())
        kept[0].write_bytes(kept[0].read_bytes()[:-1])
        np.testing.assert_equal(list(messages_on_workers(heavy, counting(workers, jobs))), local)
    assert len(kept) >= 6
    assert jobs.count("search_segment") == len(list(pieces.folder.iterdir())) - len(kept) + 1


def test_an_interrupted_factorization_resumes(heavy, tmp_path):
    jobs = []
    with local_workers(1, JobCache(tmp_path / "pieces")) as workers:
        next(factorize(heavy.bank, CURVE, Recipe(), workers.map))
        resumed = list(factorize(heavy.bank, CURVE, Recipe(), counting(workers, jobs).map))
        assert len(jobs) == len(heavy.groups) - 1
        other = list(factorize(heavy.bank, CURVE, Recipe(tolerance=1e-2), workers.map))
    for groups, expected in [(resumed, heavy), (other, factors_of(heavy.bank, tolerance=1e-2))]:
        for group, original in zip(groups, expected.groups, strict=True):
            np.testing.assert_array_equal(group.surrogates, original.surrogates)


def test_a_worker_under_a_nanny_reuses_its_memory():
    def faults_in_repeats():
        np.ones(1 << 18)
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(100):
            np.ones(1 << 18)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    with (
        distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        dask_workers(cluster.scheduler_address, JobCache(None)) as workers,
    ):
        assert workers.submit(faults_in_repeats).result() < 5000  # Each array is 512 pages.
