"""Segment lists, vetoes and gates, as coalesced lists of integer GPS nanoseconds for each detector.

A path may begin with a detector, as in `H1:vetoes.txt`. Otherwise the file's content or its name says which detector
it is for, and a list that names none is for all.
"""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from igwn_segments import segmentlist

from rpstream.io.segments.definer import Veto, read_definer, spelling
from rpstream.io.segments.files import flags_in, gates_in
from rpstream.io.segments.flag import Flag

_NAMES_SHOWN = 6

log = logging.getLogger(__name__)


def read_segments(paths: Sequence[str], ifos: Sequence[str]) -> dict[str, segmentlist]:
    """The union of all lists. A detector that no file speaks of has no key."""
    flags = []
    for path in paths:
        own = flags_in(path, ifos)
        if any(len({flag.name for flag in own if ifo in flag.ifos}) > 1 for ifo in ifos):
            names = set(map(str, own))
            log.warning("%s: it has several flags, and the time of any of them is taken: %s", path, _some(names))
        flags += own
    return _united(flags, [ifo for ifo in ifos if any(ifo in flag.ifos for flag in flags)])


def read_vetoes(
    paths: Sequence[str], definer: Path | None, ifos: Sequence[str], categories: Collection[int] = (1, 2)
) -> dict[str, segmentlist]:
    """Without a definer, every segment is a veto. With one, that holds only for lists that have no flag's name."""
    vetoes = read_definer(definer) if definer else []
    flags = [flag for path in paths for flag in flags_in(path, ifos)]
    if definer:
        flags = _as_defined(flags, [veto for veto in vetoes if veto.ifo in ifos], categories, definer)
    return _united(flags, ifos)


def read_gates(paths: Sequence[str], ifos: Sequence[str]) -> dict[str, segmentlist]:
    """PyCBC's gating files. A gate is the span that it zeroes, with its tapers."""
    return _united([flag for path in paths for flag in gates_in(path, ifos)], ifos)


def _as_defined(flags: list[Flag], vetoes: list[Veto], categories: Collection[int], definer: Path) -> list[Flag]:
    by_name = defaultdict(list)
    for flag in flags:
        by_name[spelling(flag.name)].append(flag)
    defined = by_name.pop("", [])
    if defined:
        log.info("lists that have no flag's name are vetoes as they stand, without %s", definer)
    used, lacking = set[int](), set[str]()
    for veto in vetoes:
        own = [flag for flag in by_name.get(spelling(veto.name), []) if veto.is_for(flag)]
        used.update(map(id, own))
        if veto.category in categories and not own:
            lacking.add(str(veto))
        elif veto.category in categories:
            active = segmentlist(span for flag in own for span in flag.active)
            defined.append(Flag(veto.applied_to(active), frozenset([veto.ifo])))
    if not any(veto.category in categories for veto in vetoes):
        log.warning("%s: it has no flag of category %s for these detectors", definer, _some(map(str, categories)))
    if lacking:
        log.warning("%s: no segments were given for %d of its flags: %s", definer, len(lacking), _some(lacking))
    if unused := {str(flag) for flag in flags if flag.name and id(flag) not in used}:
        log.warning("%s: flags that it does not list are not vetoes: %s", definer, _some(unused))
    return defined


def _united(flags: Sequence[Flag], ifos: Sequence[str]) -> dict[str, segmentlist]:
    return {
        ifo: segmentlist(span for flag in flags if ifo in flag.ifos for span in flag.active if abs(span)).coalesce()
        for ifo in ifos
    }


def _some(names: Iterable[str]) -> str:
    names = sorted(names)
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)
