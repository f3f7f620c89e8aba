"""The ranker: turns a stride's peaks into rows of the table of triggers."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import DELAY, Coverage, Searched, Surroundings, TemplateTraits
from rpstream.model import Model
from rpstream.noise.spans import to_ns
from rpstream.noise.timeline import CELL
from rpstream.ranking.features import with_features
from rpstream.ranking.single import clean_snr, ranking_snr
from rpstream.ranking.triggers import NO_TRIGGERS, Columns, flag_bits, length, ordered, selected
from rpstream.stream.element import Buffer, Element


@dataclass
class Ranker(Element):
    model: Model
    log_weights: NDArray[np.float32]
    _traits: Columns = field(init=False, repr=False)
    _around: Surroundings = field(init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case TemplateTraits():
                self._traits = buffer.columns
            case Surroundings():
                self._around = buffer
            case Searched():
                yield replace(buffer, triggers=ordered(self._table(buffer.triggers, buffer.coverage)))
            case _:
                yield buffer

    def _table(self, peaks: Columns, coverage: Coverage) -> Columns:
        if not length(peaks := selected(peaks, _is_sound(peaks, coverage))):
            return NO_TRIGGERS
        origin_ns = to_ns(self._around.start - DELAY)
        triggers = with_features(peaks, self._traits, self._around, origin_ns, self.model.features)
        triggers["flags"] = flag_bits(triggers["time_ns"], coverage.gates, coverage.vetoes)
        clean = clean_snr(triggers, self.model.signal_tests)
        triggers["ranking_snr"] = ranking_snr(clean, self.log_weights[triggers["template_id"]])
        return {name: triggers[name] for name in NO_TRIGGERS}


def _is_sound(peaks: Columns, coverage: Coverage) -> NDArray[np.bool_]:
    """Finite, and within the span searched, which a peak may leave by two samples when it is interpolated."""
    times = peaks["time_ns"]
    sound = np.isfinite(peaks["snr"] + peaks["plain_chisq"] + peaks["sigmasq"])
    sound &= (times >= to_ns(coverage.start - 2 * CELL)) & (times < to_ns(coverage.stop + 2 * CELL))
    for start, stop, _ in coverage.gaps:
        sound &= (times < to_ns(start)) | (times >= to_ns(stop))
    return sound
