"""Decide which of a file's channels are the strain to search."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from rpstream.errors import InputError
from rpstream.io.strain.names import detector_in

_CHANNEL = re.compile(r"(?:([A-Za-z]\d)(?::|$))?(.*)", re.DOTALL)
_STRAIN_NAME = re.compile(r"STRAIN|HOFT|:h_\d+Hz|DER_DATA_H", re.IGNORECASE)
_MOST_NAMES_LISTED = 30


def split_channel(channel: str) -> tuple[str, str]:
    """The detector and the rest of the name. Either may be empty.

    >>> split_channel("H1:LOSC-STRAIN"), split_channel("l1"), split_channel("Strain")
    (('H1', 'LOSC-STRAIN'), ('L1', ''), ('', 'Strain'))
    """
    match = _CHANNEL.fullmatch(channel.strip())
    assert match
    return (match[1] or "").upper(), match[2]


def listed(names: Sequence[str]) -> str:
    """Names for a message, the likeliest first: a raw frame has many thousands."""
    names = sorted(names, key=lambda name: (not _STRAIN_NAME.search(name), name))
    more = f" and {len(names) - _MOST_NAMES_LISTED} more" if len(names) > _MOST_NAMES_LISTED else ""
    return ", ".join(names[:_MOST_NAMES_LISTED]) + more


class ChannelChoice:
    """Applies `--channel`: a full name, a detector alone, a name for every detector, or nothing.

    A channel in `preferred` is taken from any file that has it. `heed_state` is whether to read state vectors too.
    `seen` gathers what the files offered, to be listed if none of it is chosen.
    """

    def __init__(self, channel: str | None, preferred: Collection[str] = (), heed_state: bool = True) -> None:
        self.heed_state = heed_state
        self._preferred = preferred
        self.ifo, self.name = split_channel(channel or "")
        self.seen: set[str] = set()
        self.anonymous: set[Path] = set()  # files that were taken for the chosen detector, as they name none

    def among(self, path: Path, channels: Sequence[str], fits: Callable[[str], bool]) -> list[str]:
        """At most one channel a detector. `fits` tells whether a channel's rate and type suit strain."""
        self.seen.update(channels)
        by_detector = defaultdict(list)
        names_no_detector = not any(split_channel(channel)[0] for channel in channels)
        for channel in channels:
            ifo, name = split_channel(channel)
            if self.ifo in ("", ifo) or (not ifo and name == self.name) or names_no_detector:
                by_detector[ifo].append(channel)
        return [one for offered in by_detector.values() for one in self._of_detector(path, offered, fits)]

    def admits(self, ifo: str) -> bool:
        """Whether to take a file whose detector is not in the name of a channel."""
        if self.ifo not in ("", ifo):
            self.seen.add(ifo)
        return self.ifo in ("", ifo)

    def detector(self, path: Path, stated: str | None) -> str:
        """The detector that the file states, or else that in its name, or else the chosen one."""
        if ifo := stated or detector_in(path.name):
            return ifo
        if self.ifo:
            self.anonymous.add(path)
            return self.ifo
        raise InputError(f"{path}: neither the file nor its name gives the detector; give it as --channel H1")

    def _of_detector(self, path: Path, offered: list[str], fits: Callable[[str], bool]) -> list[str]:
        if preferred := [channel for channel in offered if channel in self._preferred]:
            return preferred
        if self.name:
            return [channel for channel in offered if split_channel(channel)[1] == self.name]
        named = [channel for channel in offered if _STRAIN_NAME.search(channel)]
        if not named:
            return offered if len(offered) == 1 and fits(offered[0]) else []
        # A lone strain channel is taken even if unfit, so that it is refused for its real fault.
        fitting = list(filter(fits, named)) or named if len(named) > 1 else named
        if len(fitting) > 1:
            raise InputError(f"{path}: several channels may be strain: {listed(fitting)}; choose with --channel")
        return fitting
