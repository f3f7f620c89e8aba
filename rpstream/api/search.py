"""`rpstream.search`: the archive search, from Python."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

from rpstream.errors import InputError
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.results.search_files import REPORT, RESULTS
from rpstream.io.results.search_results import Results, read_results
from rpstream.io.strain import open_strain
from rpstream.io.strain.archive import Archive
from rpstream.io.strain.injected import Injected
from rpstream.io.strain.scale import restore_scale
from rpstream.io.strain.series import detector_of, is_series, series_archive
from rpstream.noise.spans import from_ns
from rpstream.noise.timeline import CELL
from rpstream.pipeline.archive.directory import search_into
from rpstream.pipeline.archive.search import Inputs
from rpstream.pipeline.loading import load_pipeline
from rpstream.report.page import write_report
from rpstream.times import parse_time

FilePath = str | os.PathLike[str]
Files = FilePath | Iterable[FilePath]


def search(
    strain: Any,
    factors: FilePath,
    output: FilePath | None = None,
    *,
    start: float | str | None = None,
    end: float | str | None = None,
    segments: Files = (),
    vetoes: Files = (),
    veto_definer: FilePath | None = None,
    gates: Files = (),
    injections: FilePath | None = None,
    model: FilePath | None = None,
    pipeline: FilePath | None = None,
    max_far: float | None = None,
    workers: int = 1,
) -> Results:
    """Search archived strain, as the command `rpstream search` does. The arguments are those of its flags.

    `strain` is files, directories or globs; gwpy or PyCBC time series; or a dict of such series by detector. Without
    an `output` directory nothing is kept. A script that asks for several `workers` must call this from within
    `if __name__ == "__main__":`.
    """
    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers: it should be a whole number from 1 up, not {workers!r}")
    flags = {"model": ("model", model and Path(model)), "coincidence.max_far": ("max_far", max_far)}
    loaded = load_pipeline(Path(pipeline) if pipeline else None, flags, live=False)
    channels = [member.source.channel for member in loaded.detectors.values() if member.source.channel]
    archives = _archives(strain, loaded.shared.source.channel, channels)
    times = _sample(start, "start"), _sample(end, "end")
    definer = Path(veto_definer) if veto_definer else None
    inputs = Inputs.of(archives, *times, _names(segments), _names(vetoes), definer, (), _names(gates))
    loaded_factors = read_factors(Path(factors))
    if injections:
        from rpstream.io.injection_file import read_injections  # It imports PyCBC, which takes seconds.

        signals = read_injections(Path(injections), loaded_factors.f_low)
        inputs = inputs.with_signals(signals, [Injected(archive, signals) for archive in archives])

    with TemporaryDirectory() as scratch:
        directory = Path(output or scratch)
        search_into(directory, loaded, loaded_factors, inputs, workers=workers)
        if output:
            write_report([directory / RESULTS], directory / REPORT, None)
        return read_results(directory)


def _archives(strain: Any, channel: str | None, preferred: Sequence[str]) -> list[Archive]:
    named: dict[str, list] = {}
    if isinstance(strain, Mapping):
        for name, series in strain.items():  # gwpy's dicts have channels for keys.
            named.setdefault(str(name).partition(":")[0], []).extend(_listed(series))
    elif all(isinstance(one, str | os.PathLike) for one in _listed(strain)):
        opened = open_strain(_names(strain), channel, preferred)
        for archive in opened:
            restore_scale(archive)
        return list(opened)
    else:
        for series in _listed(strain):
            named.setdefault(detector_of(series), []).append(series)
    archives = [series_archive(ifo, named[ifo]) for ifo in sorted(named)]
    for in_memory in archives:
        restore_scale(cast(Any, in_memory))
    return list(archives)


def _listed(given: Any) -> list:
    is_one = is_series(given) or isinstance(given, str | os.PathLike) or not isinstance(given, Iterable)
    return [given] if is_one else list(given)


def _names(files: Files) -> list[str]:
    return [os.fspath(one) for one in _listed(files)]


def _sample(time: float | str | None, name: str) -> int | None:
    return None if time is None else from_ns(parse_time(str(time), name)) // CELL * CELL
