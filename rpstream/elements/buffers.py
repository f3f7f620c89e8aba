"""The buffers of the search. Times are GPS, in samples at RATE, whatever the rate of the data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.factors.tiling import TAIL
from rpstream.kernels.reconstruction import MARGIN, SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.stream.element import Buffer

DELAY = round(TAIL * RATE) + MARGIN * RATE // SNR_RATE
"""Data up to a time allow mergers up to this many samples earlier to be found."""


@dataclass(frozen=True, kw_only=True)
class Strain(Buffer):
    rate: int
    samples: NDArray[np.float64]
    arrived: float | None = None  # Unix time, for data that come in real time
    backlog: bool = False  # needed as history, but not to be searched
    frames_ignored: int = 0  # so far, for being old, repeated or misdated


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
class NewFactors(Buffer):
    """The factors in use are retired. The new epoch's shards follow, and then its history."""


@dataclass(frozen=True, kw_only=True)
class FactorShard(Buffer):
    """The fields of a `Shard`, for one lane. The correlator keeps `tiles` and passes on the rest."""

    number: int
    first_group: int
    tiles: dict[str, NDArray]
    mixing: dict[str, NDArray]
    members: dict[str, NDArray]


@dataclass(frozen=True, kw_only=True)
class Whitened(Buffer):
    """One stride. Or, without `gains`, history: all that the templates reach back over, up to `start`.

    History replaces whatever later elements remember. It follows every gap, refresh and revised gate.
    """

    samples: NDArray[np.float32]
    gains: NDArray[np.float32] | None = None  # (group,) restore the SNR to unit variance


@dataclass(frozen=True, kw_only=True)
class Projection(Buffer):
    """The projection of a `Whitened`, oldest window first."""

    values: NDArray
    gains: NDArray[np.float32] | None = None


@dataclass(frozen=True, kw_only=True)
class Correlations(Buffer):
    """One shard's (row, sample) correlations. Without `gains`, those of the stride before `start`."""

    number: int
    series: NDArray[np.complex64]
    gains: NDArray[np.float32] | None = None


@dataclass(frozen=True, kw_only=True)
class Coverage(Buffer):
    """Closes a stride, or a longer gap. Its span and the spans in it are times of merger."""

    stop: int
    gaps: list[Any]  # each is (start, stop, label), as in the next two
    gates: list[Any]
    vetoes: list[Any]
    status: dict[str, Any]
    psd: dict[str, Any] | None = None
    whitened: list[dict[str, Any]] = field(default_factory=list)  # what was searched, to be published


@dataclass(frozen=True, kw_only=True)
class Peaks(Buffer):
    """All that one lane found within a `Coverage`, whose fields come along."""

    coverage: dict[str, Any]
    triggers: dict[str, NDArray]
    dropped: int
    contenders: dict[str, NDArray]  # the triggers that might become events, with their SNR series
    blind: dict[str, Any] | None = None  # the lane and its templates, if it searched nothing


@dataclass(frozen=True, kw_only=True)
class Message(Buffer):
    """For subscribers. The topic is `fields["type"]`."""

    fields: dict[str, Any]
