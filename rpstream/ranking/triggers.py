"""Triggers as columns."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.kernels.reconstruction import MARGIN
from rpstream.messages import TriggerColumns
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span, to_ns
from rpstream.times import NS_PER_SECOND

Columns = dict[str, NDArray]
Trigger = dict[str, Any]  # one row of them

FLAGS = {"gate": 1, "quality": 2, "injection": 4, "idq": 8}
FLAG_MEMORY = 8 * RATE
"""Samples for which a gate or a veto is remembered, so that it can flag an event that was held."""

_NEAR = RATE  # A trigger within this many samples of a gate or a veto is flagged.

SERIES_LENGTH = 2 * MARGIN - 3  # It is centred on the summit, which may lie two samples from the peak found.

NO_TRIGGERS: Columns = {
    "time_ns": np.empty(0, np.int64),
    "template_id": np.empty(0, np.int32),
    **{
        name: np.empty(0, np.float32)
        for name in ("snr", "coa_phase", "chisq", "reweighted_snr", "sigmasq", "ranking_snr")
    },
}

_SLOT_NS = NS_PER_SECOND // 16


def reweighted_snr(snr: NDArray[np.float32], chisq: NDArray[np.float32]) -> NDArray[np.float32]:
    """PyCBC's `newsnr`, for a reduced χ²."""
    return (snr * ((1 + np.maximum(chisq, 1).astype(float) ** 3) / 2) ** (-1 / 6)).astype(np.float32)


def flag_bits(times_ns: NDArray[np.int64], gates: Iterable[Span], vetoes: Iterable[Span]) -> NDArray[np.uint8]:
    flags = np.zeros(len(times_ns), np.uint8)
    for start, stop, name in (*(gate._replace(label="gate") for gate in gates), *vetoes):
        flags[(times_ns >= to_ns(start - _NEAR)) & (times_ns < to_ns(stop + _NEAR))] |= FLAGS[name]
    return flags


def flag_names(bits: int) -> list[str]:
    return [name for name, bit in FLAGS.items() if bits & bit]


def columns_of(message: TriggerColumns) -> Columns:
    return {name: column for name, column in message.items() if isinstance(column, np.ndarray)}


def joined(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def selected(columns: Columns, rows: NDArray) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def trigger_at(triggers: Columns, row: int | np.integer) -> Trigger:
    return {name: column[row].item() for name, column in triggers.items()}


def best_first(triggers: Columns) -> NDArray[np.intp]:
    """A total order, so that how the bank is shared among lanes never decides a tie."""
    return np.lexsort((triggers["time_ns"], triggers["template_id"], -triggers["ranking_snr"]))


def strongest(triggers: Columns, limit: int) -> Columns:
    """The best `limit`, in their own order."""
    if len(triggers["snr"]) <= limit:
        return triggers
    ranks = triggers["ranking_snr"]
    least = np.partition(ranks, -limit)[-limit]
    kept, ties = ranks > least, np.flatnonzero(ranks == least)
    kept[ties[best_first(selected(triggers, ties))[: limit - kept.sum()]]] = True
    return selected(triggers, np.flatnonzero(kept))


def in_order(times_ns: NDArray[np.int64], template_ids: NDArray[np.int32]) -> NDArray[np.intp]:
    """The rows of one stride by time and then template. One key sorts many times faster than two."""
    if not len(times_ns):
        return np.empty(0, np.intp)
    return np.argsort((times_ns - times_ns.min()) * (int(template_ids.max()) + 1) + template_ids)


def slot_winners(triggers: Columns, threshold: float) -> NDArray[np.intp]:
    """The row of the best trigger above `threshold` in each sixteenth of a second, in order of time."""
    loud = np.flatnonzero(triggers["ranking_snr"] >= threshold)
    if not len(loud):
        return loud
    ranked = loud[best_first(selected(triggers, loud))]
    return ranked[np.unique(triggers["time_ns"][ranked] // _SLOT_NS, return_index=True)[1]]


def best_of_each(cells: NDArray, statistic: NDArray) -> NDArray[np.intp]:
    """The position of the highest statistic in each cell, by rising cell."""
    order = np.lexsort((-statistic, cells))
    return order[np.flatnonzero(np.diff(cells[order], prepend=cells.min(initial=0) - 1))]
