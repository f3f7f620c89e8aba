"""Fit a large bank in a process of its own, and keep the result for the next start.

A thread would share the interpreter's lock with the search for minutes. The process has the priority of the thread
that asks for it. It is sent one shard's groups at a time and writes each shard as it is made, so it stays small.
"""

import logging
import multiprocessing
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from rpstream.errors import RpstreamError
from rpstream.factors.fitting import Fit, FitPlan, Usage, fit_factors
from rpstream.factors.model import Factors, Group
from rpstream.factors.shard_fitter import AnyShard, ShardFitter
from rpstream.io.banks.shard_file import read_shards, write_shards
from rpstream.io.results.job_cache import fingerprint
from rpstream.io.results.journal import JOURNAL_RESERVE
from rpstream.memory import return_freed_memory
from rpstream.noise.whitening import WhiteningFilter
from rpstream.pipeline.workers import serve_only_the_parent

log = logging.getLogger(__name__)

WORTH_STORING = 150_000
"""Templates. Fewer are fitted in a few seconds."""

_BYTES_A_TEMPLATE = 2000
_CHECK_EVERY = 0.2  # seconds


class StoredFits:
    """It is called as `fit_factors` is, with one usage. If anything goes wrong with the folder, it fits in memory."""

    def __init__(self, folder: Path, factor_file: Path) -> None:
        self._folder, self._identity = folder, _identity(factor_file)
        self._plan: FitPlan | None = None
        self._in_use: Path | None = None

    def __call__(self, factors: Factors, whitening: WhiteningFilter, usage: Usage, check: Callable[[], None]) -> Fit:
        if not (templates := len(factors.bank) - sum(len(factors.groups[one].sigmas) for one in usage.remote_groups)):
            return Fit.of(factors, whitening, [], [])
        band, thresholds = whitening.conditioning, np.asarray(usage.thresholds, float).tobytes()
        settings = repr((self._identity, band.input_rate, band.f_low, usage.stride, usage.lanes))
        key = fingerprint(settings, thresholds, usage.remote_groups.tobytes(), whitening.taps.tobytes())
        path, renewed = self._folder / f"{key}.shards", list[Group]()
        # Made before the search begins, which it would otherwise slow by holding the interpreter's lock.
        self._plan = self._plan or FitPlan(factors, usage)
        try:
            if shards := read_shards(path):
                log.info("using the factors that were fitted to this PSD before")
            else:
                log.info("fitting %d templates to the noise", templates)
                self._make_room(templates * _BYTES_A_TEMPLATE)
                return_freed_memory()
                renewed = _fitted_in_process(path, factors, self._plan, whitening, check)
                if not (shards := read_shards(path)):
                    raise RpstreamError(f"{path} cannot be read back")
        except (OSError, RpstreamError) as error:
            log.warning("the fitted factors are not kept: %s", error)
            return fit_factors(factors, whitening, usage, check)
        self._in_use = path
        return Fit.of(factors, whitening, shards, renewed)

    def _make_room(self, size: int) -> None:
        self._folder.mkdir(exist_ok=True)
        for path in {*self._folder.glob("*.shards"), *self._folder.glob(".*.partial")} - {self._in_use}:
            path.unlink(missing_ok=True)
        if shutil.disk_usage(self._folder).free < 2 * size + JOURNAL_RESERVE:
            raise OSError("the disk is nearly full")


def _fitted_in_process(
    path: Path, factors: Factors, plan: FitPlan, whitening: WhiteningFilter, check: Callable[[], None]
) -> list[Group]:
    """Gives the groups that were factorized anew."""
    if multiprocessing.current_process().daemon:
        raise RpstreamError("the whitener is not in the main process")
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_fit, args=(theirs,), name="fitter", daemon=True)
    process.start()
    theirs.close()
    renewed: list[Group] = []
    try:
        for request in chain([(path, plan.terms, whitening)], plan.orders(factors), [None]):
            ours.send(request)
            while not ours.poll(_CHECK_EVERY):
                check()
            check()
            if isinstance(reply := ours.recv(), str):
                raise RpstreamError(reply)
            renewed += reply
    except (EOFError, ConnectionError):
        raise RpstreamError("the process that fits them died") from None
    finally:
        process.kill()
        process.join()
        ours.close()
    return renewed


def _identity(path: Path) -> tuple[str, int, int]:
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns


def _fit(parent: Connection) -> None:
    """It answers each request with the groups that were factorized anew, or with the cause of a failure."""
    serve_only_the_parent()
    path, terms, whitening = parent.recv()

    def shards() -> Iterator[AnyShard]:
        fitter = ShardFitter(terms, whitening)
        parent.send([])
        while order := parent.recv():
            shard, renewed = fitter.fit(order)
            yield shard
            parent.send(renewed)

    with suppress(EOFError, ConnectionError):
        try:
            write_shards(path, shards())
            parent.send([])
        except RpstreamError as error:
            parent.send(str(error))
