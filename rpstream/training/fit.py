"""From the directory of a search to a model, and a report on it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from igwn_segments import segment, segmentlist

from rpstream.coincidence.noise_model import Regions
from rpstream.coincidence.slides import lie_in
from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.io.results import job_file
from rpstream.io.results.search_files import read_manifest
from rpstream.io.results.search_results import read_results
from rpstream.model import Model
from rpstream.ranking.ranked_bank import RankedBank
from rpstream.ranking.triggers import NO_TRIGGERS, Columns, joined, length, selected
from rpstream.times import NS_PER_SECOND
from rpstream.training.examples import Examples, within
from rpstream.training.signal_tests import fitted_tests, gain_in_found
from rpstream.training.tail import TailCheck, checked_tail, fitted_tail

LEAST_SECONDS, FEWEST_INJECTIONS = 256, 30
"""In each half."""

_INJECTION_WINDOW_NS = 150_000_000


@dataclass(frozen=True)
class Fitted:
    model: Model
    seconds: tuple[float, float]  # fitted to, and held out
    injections: tuple[int, int]
    gain: tuple[float, float] | None  # held out, with its error; None if the signal tests were not fitted
    tail_before: list[TailCheck]  # held out
    tail: list[TailCheck]


def fit_model(directory: Path, factors: Factors, start: Model, source: str | None) -> Fitted:
    bank = RankedBank(factors, start)
    examples, regions = _examples(directory, bank), Regions(bank)
    fitted_to, held_out = examples.half(0), examples.half(1)
    if min(fitted_to.seconds, held_out.seconds) < LEAST_SECONDS:
        raise InputError(
            f"{directory}: too little data for a fit: its halves have {fitted_to.seconds:.0f} and "
            f"{held_out.seconds:.0f} s, and each needs {LEAST_SECONDS} s"
        )
    counts = len(fitted_to.injection_times_ns), len(held_out.injection_times_ns)
    tests, gain = start.signal_tests, None
    if min(counts) >= FEWEST_INJECTIONS:
        tests = fitted_tests(fitted_to, tests)
        gain = gain_in_found(held_out, tests, start.signal_tests)
    noise = fitted_tail(start.noise, regions, fitted_to.noise_events(tests), fitted_to.seconds)
    source = (
        source or f"Fitted to {fitted_to.seconds:.0f} s of single detectors' data and {counts[0]} injections in them."
    )
    return Fitted(
        start.model_copy(update={"signal_tests": tests, "noise": noise, "source": source}),
        (fitted_to.seconds, held_out.seconds),
        counts,
        gain,
        checked_tail(start.noise, regions, held_out.noise_events(start.signal_tests), held_out.seconds),
        checked_tail(noise, regions, held_out.noise_events(tests), held_out.seconds),
    )


def _examples(directory: Path, bank: RankedBank) -> Examples:
    manifest = read_manifest(directory)
    if manifest.bank != bank.factors.fingerprint:
        raise InputError(f"{directory}: it was searched with another bank than --factors")
    signals = segmentlist(segment(span) for span in manifest.signals).coalesce()
    times_ns = np.sort(np.rint(np.asarray(read_results(directory).injections["gps"]) * NS_PER_SECOND).astype(np.int64))

    def loaded(names: list[str], spans: segmentlist, detector: int) -> Columns:
        tables = (within(job_file.read_triggers(directory / "jobs" / name), spans) for name in names)
        table = joined([NO_TRIGGERS, *tables])
        return table | {
            "detector": np.full(length(table), detector),
            "log_weight": bank.log_weights[table["template_id"]],
        }

    noise, searched, injected, injection_times_ns = [], [], [], np.empty(0, np.int64)
    for detector, (ifo, names) in enumerate(manifest.jobs.items()):
        searched.append(segmentlist(segment(span) for span in manifest.searched.get(ifo, ())).coalesce() - signals)
        noise.append(loaded(names, searched[-1], detector))
        own_ns = times_ns[lie_in(searched[-1], times_ns)]
        near = _at_injections(loaded(manifest.injected_jobs.get(ifo, []), searched[-1], detector), own_ns, bank.factors)
        injected.append(near | {"injection": near["injection"] + len(injection_times_ns)})
        injection_times_ns = np.append(injection_times_ns, own_ns)
    return Examples(joined(noise), searched, joined(injected), injection_times_ns)


def _at_injections(triggers: Columns, times_ns: np.ndarray, factors: Factors) -> Columns:
    mergers_ns = triggers["time_ns"] + np.rint(factors.leads[triggers["template_id"]] * NS_PER_SECOND).astype(np.int64)
    first, stop = (np.searchsorted(times_ns, mergers_ns + sign * _INJECTION_WINDOW_NS) for sign in (-1, 1))
    return selected(triggers | {"injection": first}, first < stop)
