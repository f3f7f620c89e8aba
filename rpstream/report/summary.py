"""Gather what a report shows, in one pass over the trigger files. Memory does not grow with the triggers."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from igwn_segments import segment, segmentlist
from igwn_segments.utils import vote
from numpy.typing import NDArray
from pydantic import ValidationError

from rpstream.errors import InputError
from rpstream.io.results.journal import Journal, JournalError
from rpstream.io.results.json_lines import to_json
from rpstream.io.results.trigger_reader import trigger_reader
from rpstream.io.text import one_line
from rpstream.messages import NETWORK
from rpstream.noise.conditioning import RATE
from rpstream.pipeline.directory import JOURNAL, not_in_files, of_main_band, trigger_files
from rpstream.report.candidates import Candidates
from rpstream.report.messages import Background, Candidate, Estimate, Event, Injection, Sensitivity, Spectrum, Status
from rpstream.report.thinning import Best, Points, Spans
from rpstream.report.time_axis import TimeAxis, stretches

TABLE_ROWS, MOST_ALARMS = 25, 20


class Detector:
    def __init__(self) -> None:
        self.triggers = self.gate_count = self.refresh_count = 0
        self.searched = 0.0
        self._spans_ns: list[list[int]] = []
        self.snr_by_time, self.chisq_by_snr = Points(1 / 64, 0.01), Points(0.004, 0.02, log_x=True)
        self.ranges, self.lags = Points(0.25, math.inf, limit=1000), Points(0.25, math.inf, limit=1000)
        self.gaps, self.gates, self.refreshes = Spans(), Spans(), Spans()
        self.gap_seconds: dict[str, float] = defaultdict(float)
        self.spectra: list[tuple[int, NDArray]] = []  # The first and the latest, as (epoch, [Hz, ASD]).
        self._epoch: int | None = None

    @property
    def spans(self) -> segmentlist:
        """The GPS seconds searched."""
        return segmentlist(segment(first / 1e9, last / 1e9) for first, last in self._spans_ns).coalesce()

    def add_status(self, status: Status) -> None:
        spans = self._spans_ns
        for first, last in status.searched:
            spans.append([spans.pop()[0] if spans and spans[-1][1] == first else first, last])
        self.searched += sum(last - first for first, last in status.searched) / 1e9
        for first, last, reason in status.gaps:
            self.gaps.add(first / 1e9, last / 1e9)
            self.gap_seconds[reason] += (last - first) / 1e9
        for first, last in status.gates:
            self.gates.add(first / 1e9, last / 1e9)
        self.gate_count += len(status.gates)
        if status.searched:
            start, stop = (time_ns / 1e9 for time_ns in max(status.searched, key=lambda span: span[1] - span[0]))
            self.ranges.add((start + stop) / 2, status.range_mpc or 0)
            self.lags.add(stop, status.lag or 0)
            if self._epoch not in (None, status.factor_epoch):
                self.refreshes.add(start, start)
                self.refresh_count += 1
            self._epoch = status.factor_epoch

    def add_spectrum(self, psd: Spectrum) -> None:
        frequencies, values = np.array([psd.frequencies, psd.values], float)
        band = (frequencies >= psd.f_low) & (frequencies <= psd.f_high) & (values > 0) & (values < 1e12)
        if band.any() and not (self.spectra and self.spectra[-1][0] == psd.factor_epoch):
            self.spectra[1:] = []
            self.spectra.append((psd.factor_epoch, np.array([frequencies[band], np.sqrt(values[band])])))


class Summary:
    def __init__(self, paths: Sequence[Path]) -> None:
        self.detectors: dict[str, Detector] = defaultdict(Detector)
        self.events = Best[Event](lambda event: (event.ranking_snr or event.reweighted_snr,), TABLE_ROWS)
        self.candidates = Candidates()
        self.estimates: dict[str, Estimate] = {}  # by their candidate's id
        self.backgrounds: list[Background] = []
        # Loud injections that were missed are the ones to look into.
        self.injections = Best[Injection](lambda one: (one.searched, not one.found, one.optimal_snr or 0), TABLE_ROWS)
        self.outcomes: Counter[str] = Counter()
        self.injected = {outcome: Points(1 / 64, 0.01, limit=5000) for outcome in ("found", "missed")}
        self.sensitivities: list[Sensitivity] = []
        self.alarms: list[str] = []
        self.extents: dict[Path, tuple[float, float]] = {}
        self.files = trigger_files(paths)
        for path in self.files:
            self._read(path)
        for path in (file for folder in paths if folder.is_dir() for file in of_main_band(folder, JOURNAL)):
            self._read_journal(path)
        self.detectors = dict(sorted(self.detectors.items()))
        self.start = math.floor(min((start for start, _ in self.extents.values()), default=0))
        self.stop = max((stop for _, stop in self.extents.values()), default=0)
        spans = [detector.spans for detector in self.detectors.values()]
        searched = vote(spans, 1)
        self.seconds, self.coincident_seconds = abs(searched), abs(vote(spans, 2))
        self.stretches = stretches(searched)
        self.time_axis = TimeAxis(searched, self.start, self.stop)

    def whitened(self, ifo: str, start: int, stop: int) -> NDArray[np.float64]:
        """Between two GPS seconds, with NaN where nothing was searched."""
        samples = np.full((stop - start) * RATE, np.nan)
        for path, (first, last) in self.extents.items():
            if first < stop and start < last + 1:  # The data run a little ahead of the mergers searched for.
                with trigger_reader(path) as reader:
                    reader.fill_whitened(ifo, start, samples)
        return samples

    def _read(self, path: Path) -> None:
        with trigger_reader(path) as reader:
            for message in reader.messages():
                try:
                    self._add(path, message)
                except ValidationError as error:
                    fault = error.errors()[0]
                    field = ".".join(map(str, fault["loc"])) or "shape"
                    raise InputError(
                        f"{path}: a {message['type']} message has a bad {field}: {fault['msg']}"
                    ) from error
            for ifo in reader.ifos:
                detector = self.detectors[ifo]
                for time, snr, chisq in reader.columns(ifo, ["end_time", "snr", "chisq"]):
                    detector.triggers += len(snr)
                    detector.snr_by_time.add(time, snr)
                    detector.chisq_by_snr.add(snr, chisq)

    def _read_journal(self, path: Path) -> None:
        """It has what a search that is running, or has crashed, has not yet put into a trigger file."""
        try:
            with closing(Journal(path)) as journal:
                for message in not_in_files(journal):
                    self._add(path, json.loads(to_json(message)))
        except (JournalError, ValidationError) as error:
            self.alarms.append(f"the latest events may be missing: {one_line(error)}")

    def _add(self, path: Path, message: dict[str, Any]) -> None:
        match message["type"]:
            case "status" if "ifo" in message:
                self._add_status(path, Status(**message))
            case "psd":
                psd = Spectrum(**message)
                self.detectors[psd.ifo].add_spectrum(psd)
            case "event":
                self.events.add(Event(**message))
            case "candidate":
                self.candidates.add(Candidate(**message))
            case "estimate":
                estimate = Estimate(**message)
                self.estimates[estimate.candidate] = estimate
            case "background":
                self.backgrounds.append(Background(**message))
            case "injection":
                self._add_injection(Injection(**message))
            case "sensitivity":
                self.sensitivities.append(Sensitivity(**message))

    def _add_status(self, path: Path, status: Status) -> None:
        if status.ifo != NETWORK:
            self.detectors[status.ifo].add_status(status)
        if status.stop_ns:  # It is 0 before the first data.
            first, last = self.extents.get(path, (math.inf, 0))
            self.extents[path] = min(first, status.start_ns / 1e9), max(last, status.stop_ns / 1e9)
        alarms = [*self.alarms, *(f"{status.ifo}: {alarm}" for alarm in status.alarms)]
        self.alarms = list(dict.fromkeys(alarms))[:MOST_ALARMS]

    def _add_injection(self, injection: Injection) -> None:
        outcome = "found" if injection.found else "missed" if injection.searched else "not searched"
        self.outcomes[outcome] += 1
        self.injections.add(injection)
        if outcome in self.injected:
            self.injected[outcome].add(injection.time, injection.optimal_snr or 0)
