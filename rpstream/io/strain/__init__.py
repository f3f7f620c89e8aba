"""Open archived strain in any supported format."""

import logging
import os
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from rpstream.errors import InputError
from rpstream.io.hdf_trial import require_harmless
from rpstream.io.kinds import Kind, kind_of
from rpstream.io.strain.anonymous import require_one_detector
from rpstream.io.strain.archive import StrainArchive
from rpstream.io.strain.channels import ChannelChoice, listed
from rpstream.io.strain.hdf import index_hdf
from rpstream.io.strain.listings import HDF_SUFFIXES, expand_glob, files_under, read_cache
from rpstream.io.strain.mixed_rates import MixedRateArchive, archive_of
from rpstream.io.strain.recording import NotStrainError, Recording
from rpstream.io.strain.text import index_text, text_header
from rpstream.io.strain.timed import index_numpy

if TYPE_CHECKING:
    from rpstream.io.strain.frame_series import FrameSurvey

__all__ = ["StrainArchive", "open_strain"]

MAX_LIST_NESTING = 16

log = logging.getLogger(__name__)


def open_strain(
    paths: Sequence[str | Path], channel: str | None = None, preferred: Collection[str] = (), heed_state: bool = True
) -> list[StrainArchive | MixedRateArchive]:
    """Index files, directories, globs and caches. Returns one archive a detector, sorted by detector.

    `channel` is a full name (`H1:LOSC-STRAIN`), a detector (`H1`) or a name that all detectors share.
    A channel in `preferred` is taken from any file that has it.
    With `heed_state`, strain in frames is NaN where the detector's state vector says that it was not observing.
    Files are checked now, so that a bad one stops a search before it starts; but see `FrameSurvey`.
    """
    if not paths:
        raise InputError("no strain files were given")
    survey = _Survey(ChannelChoice(channel, preferred, heed_state))
    files = survey.announced([path for given in paths for path in expand_glob(given)])
    recordings = [one for path in files for one in survey.index(path)]
    if not recordings:
        where = f"{paths[0]}" + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
        if not survey.choice.seen:
            raise InputError(f"{where}: not strain: no time series is stored there")
        missing = f"no channel {channel}" if channel else "no channel is named like strain"
        raise InputError(f"{where}: {missing} (present: {listed(list(survey.choice.seen))}); choose with --channel")
    if survey.unused:
        # Passing over other detectors' files is what a channel is given for.
        level = logging.INFO if channel else logging.WARNING
        others = f" and {len(survey.unused) - 1} more" if len(survey.unused) > 1 else ""
        log.log(level, "%s%s: skipped for lack of %s", survey.unused[0], others, channel or "strain")
    require_one_detector([one for one in recordings if one.path in survey.choice.anonymous])
    detectors = sorted({one.ifo for one in recordings})
    return [archive_of([one for one in recordings if one.ifo == ifo]) for ifo in detectors]


class _Survey:
    """Visits each file once, however often it is listed. `unused` gathers those without the strain."""

    def __init__(self, choice: ChannelChoice) -> None:
        self.choice = choice
        self.unused: list[Path] = []
        self._visited: set[str] = set()
        self._harmless: set[Path] = set()

    @cached_property
    def _frames(self) -> "FrameSurvey":
        from rpstream.io.strain.frame_series import FrameSurvey  # Imports LAL.

        return FrameSurvey(self.choice)

    def announced(self, paths: list[Path]) -> list[Path]:
        """The same paths, once those that are named like HDF5 files have been tried together."""
        named = [path for path in paths if path.suffix.lower() in HDF_SUFFIXES and os.path.isfile(path)]  # noqa: PTH113
        if named:
            require_harmless(*named)
            self._harmless.update(named)
        return paths

    def index(self, path: Path, depth: int = 0) -> Iterator[Recording]:
        if depth > MAX_LIST_NESTING:
            raise InputError(f"{path}: lists of files are nested deeper than the limit of {MAX_LIST_NESTING}")
        if (identity := os.path.realpath(path)) in self._visited:
            return
        self._visited.add(identity)
        if os.path.isdir(path):  # noqa: PTH112 (`Path.is_dir` raises for some names)
            for member in self.announced(files_under(path)):
                try:
                    yield from self.index(member, depth + 1)
                except NotStrainError:
                    self.unused.append(member)
            return

        kind = kind_of(path)
        if kind is Kind.HDF5:
            if path not in self._harmless:
                require_harmless(path)
            recordings = index_hdf(path, self.choice)
        elif kind is Kind.GWF:
            recordings = self._frames.index(path)
        elif kind is Kind.NUMPY:
            recordings = index_numpy(path, self.choice)
        elif kind is not Kind.TEXT:
            raise NotStrainError(f"{path}: not strain: it is {kind}")
        elif (header := text_header(path)) is not None:
            recordings = index_text(path, header, self.choice)
        else:
            for member in self.announced(read_cache(path)):
                yield from self.index(member, depth + 1)
            return
        if not recordings:
            self.unused.append(path)
        yield from recordings
