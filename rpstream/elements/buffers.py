"""The buffers of the search. Times are GPS, in samples at RATE, whatever the rate of the data."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rpstream.factors.tiling import TAIL
from rpstream.kernels.reconstruction import MARGIN, SNR_RATE
from rpstream.messages import DetectorMessage, LostLane
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.psd import Psd
from rpstream.noise.spans import Span
from rpstream.noise.whitening import WhiteningFilter
from rpstream.ranking.features import NoiseAround
from rpstream.ranking.signal_tests import SignalTests
from rpstream.ranking.triggers import Columns
from rpstream.stream.element import Buffer, Feedback

DELAY = round(TAIL * RATE) + MARGIN * RATE // SNR_RATE
"""Data up to a time allow mergers up to this many samples earlier to be found."""


@dataclass(frozen=True, kw_only=True)
class Strain(Buffer):
    rate: int
    samples: NDArray[np.float64]
    arrived: float | None = None  # Unix time, for data that come in real time
    backlog: bool = False  # needed as history, but not to be searched
    frames_ignored: int = 0  # so far, for being old, repeated or misdated
    hole: str = ""  # If the samples only fill a hole, its cause.


@dataclass(frozen=True, kw_only=True)
class Gap(Buffer):
    stop: int
    reason: str
    backlog: bool = False


@dataclass(frozen=True, kw_only=True)
class Veto(Buffer):
    """Triggers in this span get a flag. It comes before the strain that it refers to."""

    stop: int
    flag: str


@dataclass(frozen=True, kw_only=True)
class SourceAlarm(Buffer):
    """Goes to whoever runs the chain, at once, as there may be no data for it to travel with."""

    alarm: str | None
    frames_ignored: int


@dataclass(frozen=True, kw_only=True)
class Conditioned(Buffer):
    """A stride, or a longer gap, that is only to be remembered."""

    stop: int
    samples: NDArray[np.float64]  # one stride of them, ending at `stop`
    gaps: list[Span]

    @property
    def stride_start(self) -> int:
        return self.stop - len(self.samples)


@dataclass(frozen=True, kw_only=True)
class Due(Conditioned):
    """A stride that is to be searched, if there is a filter for it."""

    conditioning: Conditioning


@dataclass(frozen=True, kw_only=True)
class Searchable(Due):
    gains: NDArray[np.float32]  # (group,) restore the SNR to unit variance


@dataclass(frozen=True, kw_only=True)
class Glitches(Feedback):
    """What the PSD must leave out, as known after each `Conditioned`."""

    spans: list[Span]


@dataclass(frozen=True, kw_only=True)
class NewFilter(Buffer):
    whitening: WhiteningFilter
    tests: SignalTests
    valid_from: int | None  # Strain before this sample is too loud to be whitened with it.


@dataclass(frozen=True, kw_only=True)
class NoiseSpectrum(Buffer):
    """All that a whitening filter is made from."""

    frequencies: NDArray[np.float64]
    values: NDArray[np.float64]
    input_rate: int
    f_low: float

    @classmethod
    def of(cls, whitening: WhiteningFilter, **others: Any) -> Self:
        psd, band = whitening.psd, whitening.conditioning
        return cls(frequencies=psd.frequencies, values=psd.values, **asdict(band), **others)

    def whitening(self) -> WhiteningFilter:
        return WhiteningFilter(Conditioning(self.input_rate, self.f_low), Psd(self.frequencies, self.values))

    def is_like(self, other: "NoiseSpectrum") -> bool:
        names = "frequencies", "values", "input_rate", "f_low"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)


@dataclass(frozen=True, kw_only=True)
class UpcomingFactors(NoiseSpectrum):
    """A fit to this PSD has begun, so remote lanes are to begin theirs."""

    is_awaited: bool  # The search will stand still for it, rather than go on until every lane is ready.


@dataclass(frozen=True, kw_only=True)
class NewFactors(NoiseSpectrum):
    """The factors in use are retired for those of this PSD. Their shards follow, and then their history."""


@dataclass(frozen=True, kw_only=True)
class ShardBuffer(Buffer):
    """Some groups, for one lane. The correlator keeps `tiles` and passes on the rest."""

    number: int
    tiles: dict[str, NDArray]
    members: dict[str, NDArray]


@dataclass(frozen=True, kw_only=True)
class FactorShard(ShardBuffer):
    """The fields of a `Shard`."""

    mixing: dict[str, NDArray]


@dataclass(frozen=True, kw_only=True)
class ScoutShard(ShardBuffer):
    """The fields of a `ScoutedShard`. Its lane needs the whitened strain too."""

    screen: dict[str, NDArray]
    followers: dict[str, NDArray]
    groups: dict[str, NDArray]
    filters: dict[str, NDArray]


@dataclass(frozen=True, kw_only=True)
class Whitened(Buffer):
    """One stride."""

    samples: NDArray[np.float32]
    gains: NDArray[np.float32]


@dataclass(frozen=True, kw_only=True)
class WhitenedHistory(Buffer):
    """All that the templates reach back over, up to `start`.

    History replaces whatever later elements remember. It follows every gap, refresh and revised gate.
    """

    samples: NDArray[np.float32]
    gains: NDArray[np.float32]  # for its last stride

    def followed_by(self, stride: Whitened) -> "WhitenedHistory":
        samples = np.concatenate([self.samples, stride.samples])[len(stride.samples) :]
        return replace(self, start=stride.start + len(stride.samples), samples=samples, gains=stride.gains)


@dataclass(frozen=True, kw_only=True)
class TemplateTraits(Buffer):
    """The bank's `template_traits`, for the filter that is in use from here on."""

    columns: Columns


@dataclass(frozen=True, kw_only=True)
class Surroundings(Buffer, NoiseAround):
    """The noise around the stride that follows."""


@dataclass(frozen=True, kw_only=True)
class Projection(Buffer):
    values: NDArray  # oldest window first
    gains: NDArray[np.float32]


@dataclass(frozen=True, kw_only=True)
class ProjectionHistory(Buffer):
    values: NDArray


@dataclass(frozen=True, kw_only=True)
class Correlations(Buffer):
    number: int  # of the shard
    series: NDArray[np.complex64]  # (row, sample)
    gains: NDArray[np.float32]  # (group,) the shard's


@dataclass(frozen=True, kw_only=True)
class CorrelationHistory(Buffer):
    """Those of the stride before `start`."""

    number: int
    series: NDArray[np.complex64]


@dataclass(frozen=True, kw_only=True)
class Coverage(Buffer):
    """Closes a stride, or a longer gap. Its span and the spans in it are times of merger."""

    stop: int
    gaps: list[Span]
    vetoes: list[Span]
    arrived: float | None
    frames_ignored: int
    last: bool = False

    # The refresher fills these in, and the next two elements the rest.
    range_mpc: float | None = None
    drift: float = 0.0
    refreshing: bool = False
    alarms: list[str] = field(default_factory=list)
    gates: list[Span] = field(default_factory=list)
    newly_gated: list[Span] = field(default_factory=list)
    deaf: list[Span] = field(default_factory=list)  # Not to be counted as searched, though a trigger in them stands.

    def __post_init__(self) -> None:
        for spans in self.gaps, self.vetoes, self.gates, self.newly_gated, self.deaf:
            spans[:] = map(Span._make, spans)  # The wire makes lists of them.

    @property
    def final_gap(self) -> str | None:
        """Why the span does not end in data, if it does not."""
        return self.gaps[-1].label if self.gaps and self.gaps[-1].stop >= self.stop else None


@dataclass(frozen=True, kw_only=True)
class Peaks(Buffer):
    """All that one lane found within the `Coverage` that has the same start."""

    triggers: Columns  # as NO_PEAKS, until the ranker makes them the table of triggers
    dropped: int = 0
    flooded: int = 0  # templates that were searched with a raised threshold
    flood_threshold: float = 0.0  # the highest of those
    lost: list[LostLane] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Searched(Peaks):
    """The peaks of all lanes."""

    coverage: Coverage


@dataclass(frozen=True, kw_only=True)
class Outgoing(Buffer):
    message: DetectorMessage
    arrived: float | None = None  # Unix time of the data that a status reports on
