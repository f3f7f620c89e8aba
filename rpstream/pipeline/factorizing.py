"""Factorize a bank file on this machine's cores."""

import logging
import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import require_waveforms
from rpstream.errors import InputError, RpstreamError
from rpstream.factors.factorize import Mapper
from rpstream.factors.model import DEFAULT_F_LOW
from rpstream.io.banks import read_bank
from rpstream.noise.conditioning import HIGHEST_FREQUENCY

log = logging.getLogger(__name__)

_WORTH_PROCESSES = 5000  # templates


def load_bank(path: Path, f_low: float | None, approximant: str | None, f_high: float = HIGHEST_FREQUENCY) -> Bank:
    """Read a bank, settle where each template starts and which waveform it is, and check that it can be made."""
    given = read_bank(path)
    f_low = f_low or DEFAULT_F_LOW
    if raised := np.count_nonzero((given.f_lower > 0) & (given.f_lower < f_low)):
        log.info("%s: %d templates start at --f-low, %g Hz, not at their lower f_lower", path, raised, f_low)
    if kept := np.count_nonzero(given.f_lower > f_low):
        log.info("%s: %d templates start at their own f_lower, above %g Hz", path, kept, f_low)
    bank = given.resolved(f_low, approximant)
    if bank.f_lower.max() > min(0.9 * f_high, 200):
        raise InputError(
            f"{path}: row {bank.f_lower.argmax()}: it starts at {bank.f_lower.max():g} Hz, which is too high"
        )
    require_waveforms(bank, str(path))
    return bank


@contextmanager
def local_mapper(templates: int, workers: int | None = None) -> Iterator[Mapper]:
    """Processes take a second to start, so a small bank is done in this one."""
    workers = workers or (os.cpu_count() or 1 if templates > _WORTH_PROCESSES else 1)
    if workers == 1:
        yield map
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield partial(ordered_map, pool, 4 * workers)
    except BrokenProcessPool:
        raise RpstreamError("a worker process died; it may have run out of memory") from None
    finally:
        pool.shutdown(cancel_futures=True)


def ordered_map(executor: Executor, ahead: int, function: Callable, jobs: Iterable) -> Iterator[Any]:
    """Like `Executor.map`, but with only `ahead` jobs in memory at a time."""
    running: deque[Future] = deque()
    for job in jobs:
        running.append(executor.submit(function, job))
        if len(running) >= ahead:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()
