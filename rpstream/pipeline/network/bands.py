"""The bands of one search: a set of factors for each early-warning cut-off, and usually one for the full band."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.io.banks.factor_file import read_factors
from rpstream.pipeline.directory import EARLY_WARNING_PREFIX

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Band:
    """The main band is the last to see a signal. It is stored and published just as a search's only band is."""

    factors: Factors
    path: Path | None  # None if the factors were made on the spot
    is_main: bool = True

    @property
    def label(self) -> str:
        return f"early warning at {self.factors.recipe.f_high:g} Hz"

    def folder_in(self, directory: Path) -> Path:
        return directory if self.is_main else directory / f"{EARLY_WARNING_PREFIX}{self.factors.recipe.f_high:g}Hz"

    def file_beside(self, path: Path) -> Path:
        return path if self.is_main else at_cut_off(path, self.factors.recipe.f_high)

    def background_in(self, path: Path | None) -> Path | None:
        """Its own part of an earlier run's directory or saved background. That run may not have had this cut-off."""
        if not path or self.is_main:
            return path
        if (own := self.folder_in(path) if path.is_dir() else self.file_beside(path)).exists():
            return own
        log.warning("%s: there is no %s, so it begins with no background", self.label, own)
        return None


def at_cut_off(path: Path, hertz: float) -> Path:
    """
    >>> at_cut_off(Path("bns.h5"), 56.0).name
    'bns-56Hz.h5'
    """
    return path.with_name(f"{path.stem}-{hertz:g}Hz{path.suffix}")


def read_bands(factors: Factors, path: Path | None, others: Sequence[Path]) -> list[Band]:
    """`factors`, which came from `path`, and those in the other files, in the order in which they see a signal."""
    given = [(factors, path), *((read_factors(other), other) for other in others)]
    full_band = [one for one in given if not one[0].recipe.early_warning]
    for _, unused in full_band[:-1]:
        log.warning("%s is not used: of factors made without --early-warning, only the last count", unused or "--bank")
    given = [one for one in given if one[0].recipe.early_warning] + full_band[-1:]
    given.sort(key=lambda one: _order(one[0]))
    for (first, first_path), (second, second_path) in pairwise(given):
        both = f"{first_path or '--bank'} and {second_path or '--bank'}"
        if f"{first.recipe.f_high:g}" == f"{second.recipe.f_high:g}":
            raise InputError(f"{both}: both end at {first.recipe.f_high:g} Hz; give each cut-off once")
    return [Band(*one, is_main=one is given[-1]) for one in given]


def _order(factors: Factors) -> tuple[bool, float]:
    return not factors.recipe.early_warning, factors.recipe.f_high
