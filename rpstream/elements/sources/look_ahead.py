"""Measure the PSD of archived strain before it is searched, so that the search can begin with the data."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

from rpstream.elements.buffers import Gap, Strain
from rpstream.errors import InputError
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.psd import Psd
from rpstream.noise.repeats import Repeats
from rpstream.noise.timeline import Timeline, classify
from rpstream.noise.tracking import PsdTracker, new_segments

log = logging.getLogger(__name__)

_FEWEST_SEGMENTS = 3
_MEMORY = 32 * RATE  # a piece, and the segment that reaches into it


class NoPsdError(InputError):
    """The strain gives no PSD that a search could use."""


class TooLittleDataError(NoPsdError):
    pass


class StretchFinder:
    """A stretch is strain that one PSD can describe: it has one sample rate, and no gap longer than `longest_gap`."""

    def __init__(self, longest_gap: int) -> None:
        self._longest_gap = longest_gap
        self._latest: tuple[int, int] | None = None  # the rate and the end of the last usable strain

    def is_new(self, piece: Strain | Gap) -> bool:
        """Whether the next piece begins another stretch. The first does not count."""
        if isinstance(piece, Gap) or piece.hole:
            return False
        usable = [span for span, _ in classify(piece.samples, piece.start, piece.rate) if not span.label]
        if not usable:
            return False
        before, self._latest = self._latest, (piece.rate, usable[-1].stop)
        return before is not None and (piece.rate != before[0] or usable[0].start - before[1] > self._longest_gap)


@dataclass(frozen=True)
class LookAhead:
    """`duration` and `range_limits` are the refresher's. A gap as long as `duration` ends a stretch."""

    f_low: float
    duration: float
    range_limits: tuple[float, float] = (0, float("inf"))
    given: Psd | None = None  # the user's, which serves where none can be measured
    is_pinned: bool = False  # whether it serves everywhere

    def finder(self) -> StretchFinder:
        return StretchFinder(round(self.duration * RATE))

    def later_psd(self, pieces: Iterable[Strain | Gap], where: str) -> Psd | None:
        """For a stretch in the midst of a replay, where an error would lose what has been searched."""
        if self.given and self.is_pinned:
            return self.given
        try:
            return self.measured(pieces)
        except NoPsdError as error:
            log.warning("%s: %s; %s", where, error, "the given PSD is used" if self.given else "it waits for a PSD")
            return self.given

    def measured(self, pieces: Iterable[Strain | Gap]) -> Psd:
        """From the start of the first stretch in `pieces`."""
        tracker, finder, faults = PsdTracker(self.duration), self.finder(), set[str]()
        timeline, conditioning, periodograms = None, None, tracker.periodograms
        repeats = Repeats()
        for piece in pieces:
            if finder.is_new(piece):
                break
            timeline = timeline or Timeline(piece.start, _MEMORY)
            if isinstance(piece, Gap):
                timeline.add_gap(piece.stop, piece.reason)
                continue
            if not conditioning or (conditioning.input_rate != piece.rate and not periodograms):
                conditioning = Conditioning(piece.rate, self.f_low)
            faults |= _add(piece, timeline, conditioning, repeats)
            periodograms.extend(periodogram for _, periodogram in new_segments(timeline, piece.start))
            if len(periodograms) == periodograms.maxlen:
                break
        if not conditioning or len(periodograms) < _FEWEST_SEGMENTS:
            cause = f" (some samples are {' or '.join(sorted(faults))})" if faults else ""
            raise TooLittleDataError(f"too little usable data for a PSD{cause}")
        return self._checked(tracker.estimate(conditioning), conditioning)

    def _checked(self, psd: Psd, conditioning: Conditioning) -> Psd:
        distance, (least, most) = psd.neutron_star_range(self.f_low, conditioning.f_high), self.range_limits
        if not least <= distance <= most:
            raise NoPsdError(
                f"its PSD gives a range of {distance:.2g} Mpc, outside {least:g} to {most:g} "
                "(refresher.range_limits); is it scaled, filtered or free of noise?"
            )
        return psd


def _add(piece: Strain, timeline: Timeline, conditioning: Conditioning, repeats: Repeats) -> set[str]:
    """Returns what was wrong with any of the samples."""
    if piece.hole:
        timeline.add_strain(piece.samples, conditioning, piece.hole)
        return set()
    faults = set()
    for span, strain in repeats.classify(piece.samples, piece.start, piece.rate):
        if span.label:
            faults.add(span.label)
            timeline.add_gap(span.stop, span.label)
        else:
            timeline.add_strain(strain, conditioning)
    return faults
