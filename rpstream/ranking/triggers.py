"""The table of triggers, which is the boundary between the filter and the verdict.

A table is a dict of equally long columns. `TriggerColumns` gives their names and types, and docs/messages.md their
meanings. The functions here work on any such dict.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

from rpstream.messages import TriggerColumns
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span, to_ns

Columns = dict[str, NDArray]
Trigger = dict[str, Any]  # one row of them

NO_TRIGGERS: Columns = {
    name: np.empty(0, get_args(get_args(array_type)[1])[0])
    for name, array_type in get_type_hints(TriggerColumns).items()
}

FLAGS = {"gate": 1, "quality": 2, "injection": 4, "idq": 8}
FLAG_MEMORY = 8 * RATE
"""Samples for which a gate or a veto is remembered, so that it can flag an event that was held."""

_NEAR = RATE  # A trigger within this many samples of a gate or a veto is flagged.


def flag_bits(times_ns: NDArray[np.int64], gates: Iterable[Span], vetoes: Iterable[Span]) -> NDArray[np.uint8]:
    flags = np.zeros(len(times_ns), np.uint8)
    for start, stop, name in (*(gate._replace(label="gate") for gate in gates), *vetoes):
        flags[(times_ns >= to_ns(start - _NEAR)) & (times_ns < to_ns(stop + _NEAR))] |= FLAGS[name]
    return flags


def flag_names(bits: int) -> list[str]:
    return [name for name, bit in FLAGS.items() if bits & bit]


def columns_of(message: Mapping[str, object]) -> Columns:
    return {name: column for name, column in message.items() if isinstance(column, np.ndarray)}


def length(columns: Columns) -> int:
    return len(columns["time_ns"])


def joined(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def selected(columns: Columns, rows: NDArray | slice) -> Columns:
    """`rows` are positions, a mask or a slice."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool:
        rows = np.flatnonzero(rows)
    return {name: column[rows] for name, column in columns.items()}


def between(columns: Columns, start_ns: int, stop_ns: int) -> Columns:
    """Of a table that is in order of time."""
    return selected(columns, slice(*np.searchsorted(columns["time_ns"], [start_ns, stop_ns])))


def trigger_at(triggers: Columns, row: int | np.integer) -> Trigger:
    return {name: column[row].item() for name, column in triggers.items()}


def strongest(triggers: Columns, limit: int, by: str) -> Columns:
    """The `limit` with the highest values in a column, in their own order. No tie depends on that order."""
    if length(triggers) <= limit:
        return triggers
    values = triggers[by]
    least = np.partition(values, -limit)[-limit]
    kept, ties = values > least, np.flatnonzero(values == least)
    first_ties = np.lexsort((triggers["time_ns"][ties], triggers["template_id"][ties]))[: limit - kept.sum()]
    kept[ties[first_ties]] = True
    return selected(triggers, kept)


def in_order(times_ns: NDArray[np.int64], template_ids: NDArray[np.int32]) -> NDArray[np.intp]:
    """The rows by time and then template."""
    if not len(times_ns):
        return np.empty(0, np.intp)
    templates = int(template_ids.max()) + 1
    if int(np.ptp(times_ns)) * templates >= 2**62:
        return np.lexsort((template_ids, times_ns))
    return np.argsort((times_ns - times_ns.min()) * templates + template_ids)  # One key sorts many times faster.


def ordered(triggers: Columns) -> Columns:
    return selected(triggers, in_order(triggers["time_ns"], triggers["template_id"]))


def best_of_each(cells: NDArray, statistic: NDArray) -> NDArray[np.intp]:
    """The position of the highest statistic in each cell, by rising cell. Of equal ones, the first."""
    if not len(cells):
        return np.empty(0, np.intp)
    order = np.argsort(cells)  # Sorting by the statistic too takes ten times as long.
    values, starts = statistic[order], np.flatnonzero(np.diff(cells[order], prepend=cells[order[0]] - 1))
    highest = np.repeat(np.fmax.reduceat(values, starts), np.diff(starts, append=len(cells)))
    return np.minimum.reduceat(np.where((values == highest) | np.isnan(highest), order, len(cells)), starts)
