"""Fit a large bank in a process of its own, and keep the result for the next start.

A thread would share the interpreter's lock with the search for minutes. The process has the priority of the thread
that asks for it, and writes each shard as it is made.
"""

import logging
import multiprocessing
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from rpstream.errors import RpstreamError
from rpstream.factors.fitting import AnyShard, Fit, Usage, fit_factors, fitted_shards
from rpstream.factors.model import Factors, Group
from rpstream.io.banks.factor_file import read_factors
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


class StoredFits:
    """It is called as `fit_factors` is. Whatever goes wrong with the folder, the fit is then made in memory."""

    def __init__(self, folder: Path, factor_file: Path) -> None:
        self._folder, self._factor_file, self._identity = folder, factor_file, _identity(factor_file)
        self._renewed: dict[int, Group] = {}
        self._in_use: Path | None = None

    def __call__(self, factors: Factors, whitening: WhiteningFilter, usage: Usage, check: Callable[[], None]) -> Fit:
        band, thresholds = whitening.conditioning, np.asarray(usage.thresholds, float).tobytes()
        settings = repr((self._identity, band.input_rate, band.f_low, usage.stride, usage.lanes))
        key = fingerprint(settings, thresholds, whitening.taps.tobytes())
        path, renewed = self._folder / f"{key}.shards", list[Group]()
        try:
            if shards := read_shards(path):
                log.info("using the factors that were fitted to this PSD before")
            else:
                log.info("fitting %d templates to the noise", len(factors.bank))
                self._make_room(len(factors.bank) * _BYTES_A_TEMPLATE)
                return_freed_memory()
                renewed = self._in_process(path, whitening, usage, check)
                if not (shards := read_shards(path)):
                    raise RpstreamError(f"{path} cannot be read back")
        except (OSError, RpstreamError) as error:
            log.warning("the fitted factors are not kept: %s", error)
            return fit_factors(factors, whitening, usage, check)
        self._in_use = path
        self._renewed |= {int(group.template_ids[0]): group for group in renewed}
        return Fit.of(factors, whitening, shards, renewed)

    def _make_room(self, size: int) -> None:
        self._folder.mkdir(exist_ok=True)
        for path in {*self._folder.glob("*.shards"), *self._folder.glob(".*.partial")} - {self._in_use}:
            path.unlink(missing_ok=True)
        if shutil.disk_usage(self._folder).free < 2 * size + JOURNAL_RESERVE:
            raise OSError("the disk is nearly full")

    def _in_process(
        self, path: Path, whitening: WhiteningFilter, usage: Usage, check: Callable[[], None]
    ) -> list[Group]:
        if _identity(self._factor_file) != self._identity:
            raise RpstreamError(f"{self._factor_file} has changed since the start")
        if multiprocessing.current_process().daemon:
            raise RpstreamError("the whitener is not in the main process")
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_fit, args=(theirs,), name="fitter", daemon=True)
        process.start()
        theirs.close()
        try:
            ours.send((self._factor_file, list(self._renewed.values()), path, whitening, usage))
            while not ours.poll(0.2):
                check()
            if isinstance(result := ours.recv(), str):
                raise RpstreamError(result)
            return result
        except EOFError:
            raise RpstreamError("the process that fits them died") from None
        finally:
            process.kill()
            process.join()
            ours.close()


def _identity(path: Path) -> tuple[str, int, int]:
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns


def _fit(parent: Connection) -> None:
    """Sends the groups that were factorized anew, or the cause of a failure."""
    serve_only_the_parent()
    factor_file, earlier, path, whitening, usage = parent.recv()
    renewed: list[Group] = []

    def shards() -> Iterator[AnyShard]:
        for shard, groups in fitted_shards(read_factors(factor_file).with_groups(earlier), whitening, usage):
            renewed.extend(groups)
            yield shard
            return_freed_memory()

    with suppress(BrokenPipeError):
        try:
            write_shards(path, shards())
            parent.send(renewed)
        except RpstreamError as error:
            parent.send(str(error))
