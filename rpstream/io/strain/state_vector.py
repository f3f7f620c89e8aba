"""What the state vectors of LIGO and Virgo say of the strain in an archived frame."""

import numpy as np

from rpstream.io.frames.gwf import FrameFile, Series
from rpstream.io.frames.quality import NOT_OBSERVING, spans_of, usual_state_rule
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span, clipped, complement, from_ns

_NO_INJECTION = 0b1111 << 5  # of the stochastic, CBC, burst and detector-characterization kinds
_VIRGO_CAT1_GOOD = 1 << 10
# Calibrations for the archive rename the vector along with the strain.
_STATE_VECTOR_NAMES = ("CALIB_STATE_VECTOR", "DQ_ANALYSIS_STATE_VECTOR")


def apply_state_vector(file: FrameFile, frame: int, channel: str, strain: Series) -> list[Span]:
    """Set `strain` to NaN where the detector was not observing. Returns those spans, and the vector's flags."""
    rule, name = usual_state_rule(channel[:2]), _vector_of(channel, file.channels)
    if not (rule and name and (vector := file.read(name, frame))):
        return []
    start, stop = from_ns(strain.start_ns), from_ns(strain.stop_ns)
    known = Span(from_ns(vector.start_ns), from_ns(vector.stop_ns))
    unknown = [span._replace(label=NOT_OBSERVING) for span in complement([known], start, stop)]
    off = clipped(rule.failures(known.start, known.stop, vector.samples), start, stop) + unknown
    rate = round(strain.sample_rate)
    for span in off:
        strain.samples[(span.start - start) * rate // RATE : -(-(span.stop - start) * rate // RATE)] = np.nan

    bits = np.where(np.abs(vector.samples.astype(float)) < 2**53, vector.samples, 0).astype(np.int64)
    # All four kinds are never injected at once: a vector with none of their bits has only the lowest ones.
    has_upper_bits = (bits & _NO_INJECTION != 0) & (bits & rule.required == rule.required)
    flags = spans_of(has_upper_bits & (bits & _NO_INJECTION != _NO_INJECTION), known.start, known.stop, "injection")
    if channel.startswith("V1"):
        flags += spans_of(has_upper_bits & (bits & _VIRGO_CAT1_GOOD == 0), known.start, known.stop, "quality")
    return off + flags


def _vector_of(channel: str, channels: list[str]) -> str | None:
    """Of the detector's state vectors, the one whose name has the most words in common with the strain's."""
    vectors = [name for name in channels if name[:3] == channel[:3] and any(map(name.count, _STATE_VECTOR_NAMES))]
    words = set(channel.replace("-", "_").split("_"))
    return max(
        vectors, key=lambda name: (len(words & set(name.replace("-", "_").split("_"))), -len(name)), default=None
    )
