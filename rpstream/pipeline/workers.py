"""Run jobs in order on this machine's cores or on a Dask cluster, keeping what is finished."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any
from uuid import uuid4

from rpstream.errors import InputError, RpstreamError
from rpstream.io.results.job_cache import JobCache, fingerprint
from rpstream.memory import keep_freed_arrays, skip_last_collection
from rpstream.pipeline.flattening import flattened, restored
from rpstream.stream import wire

log = logging.getLogger(__name__)

_CONNECT_TIMEOUT = 10


@dataclass(frozen=True)
class Workers:
    submit: Callable[..., Any]  # returns a future
    count: Callable[[], int]
    cache: JobCache
    share: Callable[[list], Any] = list  # gives what stands for a large argument of many jobs
    are_threads: bool = False  # of this process, so that nothing has to be pickled

    def kept(self, key: str) -> Callable[[], Any] | None:
        """What gives the result that is kept under `key`, if there is one."""
        if not (frames := self.cache.get(key)):
            return None
        log.debug("job %.12s was finished by an earlier run", key)
        return lambda: restored(wire.decode(frames)["result"])

    def start(self, key: str, function: Callable, *arguments: object) -> Callable[[], Any]:
        """Begin a job, unless its result is kept under `key`. Returns what waits for the result."""
        if kept := self.kept(key):
            return kept
        future = self.submit(function, *arguments)

        def collect() -> Any:
            result = future.result()
            if self.cache.folder:
                self.cache.put(key, wire.encode({"result": flattened(result)}))
            return result

        return collect

    def map(self, function: Callable, jobs: Iterable) -> Iterator[Any]:
        """In order, with only a few jobs for each worker in memory at a time."""
        running: deque[Callable[[], Any]] = deque()
        shared = fingerprint(function) if self.cache.folder else ""
        for job in jobs:
            running.append(self.start(shared and fingerprint(shared, job), function, job))
            if len(running) >= 4 * self.count():
                yield running.popleft()()
        while running:
            yield running.popleft()()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def open_workers(count: int, scheduler: str | None, cache: JobCache) -> AbstractContextManager[Workers]:
    return dask_workers(scheduler, cache) if scheduler else local_workers(count, cache)


@contextmanager
def local_workers(count: int, cache: JobCache) -> Iterator[Workers]:
    if count == 1:
        yield Workers(_run_now, lambda: 0, cache)
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), serve_only_the_parent)
    try:
        yield Workers(pool.submit, lambda: count, cache)
    except BrokenProcessPool:
        raise RpstreamError("a worker process died; it may have run out of memory") from None
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def thread_workers(count: int, cache: JobCache) -> Iterator[Workers]:
    """For jobs that spend their time in the kernels, which release the interpreter's lock."""
    pool = ThreadPoolExecutor(count, "job")
    try:
        yield Workers(pool.submit, lambda: count, cache, are_threads=True)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask_workers(address: str, cache: JobCache) -> Iterator[Workers]:
    try:
        import dask.utils
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install rpstream with its `dask` extra") from None

    with ExitStack() as stack:
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False))
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"--scheduler {address}: cannot connect: {error}") from None

        @lru_cache(1)
        def threads_at(second: int) -> int:
            return sum(client.nthreads().values())

        def submit(function: Callable, *arguments: object) -> distributed.Future:
            key = f"{dask.utils.funcname(function)}-{uuid4().hex}"
            return client.submit(partial(_with_memory_reused, function), *arguments, key=key)

        # Dask would warn of the shared factors, which go through the scheduler so as to outlive a worker.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        if not client.nthreads():
            log.info("waiting for workers to join %s", address)
        try:
            # Workers may join while the jobs run, so they are counted again each second. What is shared is the
            # result of a job, which the scheduler can make again if the worker that holds it dies.
            yield Workers(submit, lambda: threads_at(int(time.monotonic())) + 4, cache, partial(submit, list))
        except (distributed.KilledWorker, distributed.CancelledError, distributed.comm.CommClosedError) as error:
            raise RpstreamError(f"--scheduler {address}: the job was lost: {type(error).__name__}") from None


def _with_memory_reused(function: Callable, *arguments: object) -> Any:
    """Dask's nanny has glibc return freed arrays to the system, so that every stride would fault its pages in anew."""
    keep_freed_arrays()
    return function(*arguments)


def _run_now(function: Callable, *arguments: object) -> Future:
    future: Future = Future()
    future.set_result(function(*arguments))
    return future


def serve_only_the_parent() -> None:
    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    skip_last_collection()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()
