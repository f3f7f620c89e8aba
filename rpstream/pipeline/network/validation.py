"""Whether a daemon's message has what a network needs of it, with values that make sense.

The fields are those that every release sends. A failure further on is then a fault of the network, not of a message.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, FiniteFloat, ValidationError, model_validator

from rpstream.io.strain.recording import SAMPLE_RATES
from rpstream.messages import State
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import FOR_EVER
from rpstream.times import NS_PER_SECOND

_STRAY_NS = NS_PER_SECOND // 100  # An interpolated peak may lie a little outside its message's span.


def _column(kinds: str) -> AfterValidator:
    def checked(values: NDArray) -> NDArray:
        if values.ndim != 1 or values.dtype.kind not in kinds or not np.isfinite(values).all():
            raise ValueError("it must be one column of finite numbers, of its documented type")
        return values

    return AfterValidator(checked)


_Reals = Annotated[np.ndarray, _column("f")]
_Integers = Annotated[np.ndarray, _column("iu")]
_Count = Annotated[int, Field(ge=0, lt=2**31)]
_Time = Annotated[int, Field(gt=-FOR_EVER, lt=FOR_EVER)]  # GPS nanoseconds
_Span = Annotated[tuple[_Time, _Time], Field(strict=False)]
_Gap = Annotated[tuple[_Time, _Time, str], Field(strict=False)]


class _Sent(BaseModel):
    model_config = ConfigDict(strict=True, arbitrary_types_allowed=True, extra="allow")

    ifo: str
    factor_epoch: _Count
    bank: str = ""
    run_id: str = ""


class _Reported(_Sent):
    start_ns: _Time
    stop_ns: _Time
    searched: list[_Span]

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        edges = [self.start_ns, *(edge for span in self.searched for edge in span), self.stop_ns]
        if edges != sorted(edges):
            raise ValueError("its times are out of order")
        return self


class _Triggers(_Reported):
    time_ns: _Integers
    template_id: _Integers
    snr: _Reals
    coa_phase: _Reals
    chisq: _Reals
    reweighted_snr: _Reals
    ranking_snr: _Reals = np.empty(0)  # The first release sends none.
    sigmasq: _Reals
    flags: _Integers

    @model_validator(mode="after")
    def _is_one_table(self) -> Self:
        sent = (value for name, value in self if name in self.model_fields_set)
        if any(isinstance(value, np.ndarray) and value.shape[:1] != self.snr.shape for value in sent):
            raise ValueError("its columns differ in length")
        if np.any((self.time_ns < self.start_ns - _STRAY_NS) | (self.time_ns > self.stop_ns + _STRAY_NS)):
            raise ValueError("a trigger lies outside its span")
        if np.any((self.template_id < 0) | (self.snr < 0) | (self.sigmasq < 0)):
            raise ValueError("a template_id, snr or sigmasq is negative")
        return self


class _Status(_Reported):
    state: State
    gaps: list[_Gap]
    alarms: list[str]
    lag: float | None
    range_mpc: float | None
    drift: float
    refreshing: bool
    blind_share: float
    detectors: None = None  # Only a network has them.


class _Event(_Sent):
    end_time: _Count
    end_time_ns: _Count
    template_id: _Count
    mass1: FiniteFloat
    mass2: FiniteFloat
    spin1z: FiniteFloat
    spin2z: FiniteFloat
    spin1x: FiniteFloat = 0
    spin1y: FiniteFloat = 0
    spin2x: FiniteFloat = 0
    spin2y: FiniteFloat = 0
    inclination: FiniteFloat = 0
    snr: float
    reweighted_snr: float
    ranking_snr: float = 0
    chisq: float
    approximant: str
    flags: list[str]


class _Spectrum(_Sent):
    frequencies: _Reals
    values: _Reals
    f_low: Annotated[float, Field(gt=0, lt=RATE / 2)]
    input_rate: int
    channel: str | None = None

    @model_validator(mode="after")
    def _can_whiten(self) -> Self:
        if len(self.values) != len(self.frequencies) or len(self.values) < 2 or self.input_rate not in SAMPLE_RATES:
            raise ValueError("its lengths or its input_rate are wrong")
        if np.any(np.diff(self.frequencies) <= 0) or np.any(self.values <= 0):
            raise ValueError("its frequencies must rise, and its values be positive")
        return self


class _Whitened(_Sent):
    start_ns: _Time
    rate: Annotated[int, Field(ge=RATE, le=RATE)]
    history: bool
    samples: _Reals


_MODELS: dict[str, type[_Sent]] = {
    "triggers": _Triggers,
    "status": _Status,
    "event": _Event,
    "psd": _Spectrum,
    "whitened": _Whitened,
}


def flaw(message: Mapping[str, Any]) -> str | None:
    """What is wrong with a message, in one line, or None."""
    kind = message.get("type")
    if not isinstance(kind, str) or kind not in _MODELS:
        return "it is of no type that a daemon sends"
    try:
        _MODELS[kind].model_validate(message)
    except ValidationError as error:
        first = error.errors()[0]
        return ": ".join([kind, *map(str, first["loc"][:1]), first["msg"].removeprefix("Value error, ")])
    return None
