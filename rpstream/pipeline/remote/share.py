"""A remote lane's share of the factor file, which it fits to each PSD by itself."""

import logging
import multiprocessing
import os
from concurrent import futures
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

from rpstream.elements.buffers import NoiseSpectrum
from rpstream.errors import RpstreamError
from rpstream.factors.model import Group, with_renewed
from rpstream.factors.shard_fitter import AnyShard, FitTerms, ShardFitter, ShardOrder
from rpstream.noise.whitening import WhiteningFilter
from rpstream.pipeline.stored_fits import WORTH_STORING
from rpstream.pipeline.workers import serve_only_the_parent

log = logging.getLogger(__name__)

_IDLE_PRIORITY = 19


class ShareFit:
    """It is made in the background: a large one in a process, which leaves the interpreter's lock to the search."""

    def __init__(self, terms: FitTerms, orders: list[ShardOrder], noise: NoiseSpectrum, is_awaited: bool) -> None:
        self.noise, templates = noise, sum(len(order.templates) for order in orders)
        log.info("fitting %d templates to the noise", templates)
        self._pool: Executor = (
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin_work, (is_awaited,))
            if templates >= WORTH_STORING
            else ThreadPoolExecutor(1, "fitter")
        )
        whitening = noise.whitening()
        self._parts = [self._pool.submit(_fit, terms, whitening, order) for order in orders]
        self._pool.shutdown(wait=False)

    def wait(self, seconds: float) -> bool:
        """Whether it is finished, after at most so long."""
        return not futures.wait(self._parts, seconds).not_done

    def abandon(self) -> None:
        for part in self._parts:
            part.cancel()

    def parts(self) -> list[tuple[AnyShard, list[Group]]]:
        """Each shard, and those of its groups that were factorized anew."""
        try:
            return [part.result() for part in self._parts]
        except futures.BrokenExecutor:
            raise RpstreamError("the process that fits this lane's share died; it may have run out of memory") from None


class Share:
    """It keeps the fit in use, so a lane whose link was only cut rejoins at once."""

    def __init__(self, name: str, terms: FitTerms) -> None:
        self.name, self._terms = name, terms
        self._orders: list[ShardOrder] = []
        self._in_use: ShareFit | None = None
        self._upcoming: ShareFit | None = None

    def add(self, number: int, order: ShardOrder) -> None:
        if number == len(self._orders):  # Or it came with an earlier offer.
            self._orders.append(order)

    def fit_to(self, noise: NoiseSpectrum, is_awaited: bool) -> ShareFit:
        """One that is in use or under way, or else a new one."""
        for fit in self._in_use, self._upcoming:
            if fit and fit.noise.is_like(noise):
                return fit
        self.close()
        self._upcoming = ShareFit(self._terms, self._orders, noise, is_awaited)
        return self._upcoming

    def adopt(self, fit: ShareFit) -> list[AnyShard]:
        """Later fits begin from the groups that this one has renewed."""
        parts = fit.parts()
        if fit is self._upcoming:
            self._in_use, self._upcoming = fit, None
            self._orders = [
                replace(order, groups=with_renewed(order.groups, renewed))
                for order, (_, renewed) in zip(self._orders, parts, strict=True)
            ]
        return [shard for shard, _ in parts]

    def close(self) -> None:
        if self._upcoming:
            self._upcoming.abandon()
        self._upcoming = None


def _begin_work(is_awaited: bool) -> None:
    serve_only_the_parent()
    os.nice(0 if is_awaited else _IDLE_PRIORITY)


def _fit(terms: FitTerms, whitening: WhiteningFilter, order: ShardOrder) -> tuple[AnyShard, list[Group]]:
    return ShardFitter(terms, whitening).fit(order)
