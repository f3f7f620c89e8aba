"""Link the candidates that several bands make of one signal into a chain, through `replaces`."""

import logging
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rpstream.messages import Candidate, merger_ns
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

_TIME_ERROR, _SHARE_OF_LEAD = 0.25, 0.1  # A predicted merger may be wrong by these seconds and this share of its lead.
# The same for ln(chirp mass): at 1 solar mass, and at most. It grows as the number of cycles falls.
_MASS_ERROR, _LARGEST_MASS_ERROR = 0.06, 1.2
_REMEMBERED = 1000  # chains


class _Link(NamedTuple):
    id: str
    band: int
    merger_ns: int
    lead: float
    chirp_mass: float
    statistic: float

    def matches(self, other: "_Link") -> bool:
        seconds = _TIME_ERROR + _SHARE_OF_LEAD * max(self.lead, other.lead)
        lighter, heavier = sorted((self.chirp_mass, other.chirp_mass))
        log_ratio = min(_LARGEST_MASS_ERROR, _MASS_ERROR * lighter ** (5 / 3))
        is_simultaneous = abs(self.merger_ns - other.merger_ns) <= seconds * NS_PER_SECOND
        return is_simultaneous and math.log(heavier / lighter) <= log_ratio


@dataclass
class _Chain:
    links: list[_Link]  # those that were withheld too
    last: _Link  # of those that were published


class Succession:
    """`banks` are the bands' fingerprints, from the earliest to the main one. With only one it changes nothing."""

    def __init__(self, banks: Sequence[str]) -> None:
        self._banks, self._main = list(banks), len(banks) - 1
        self._chains: deque[_Chain] = deque(maxlen=_REMEMBERED)

    def band_of(self, candidate: Candidate) -> int:
        """One from an earlier run with other factors counts as the main band's."""
        bank = candidate.get("bank")
        return self._banks.index(bank) if bank in self._banks else self._main

    def restore(self, published: Iterable[Candidate]) -> None:
        chains: dict[str | None, _Chain] = {}  # by the id of their last link
        for candidate in published:
            link = self._link(candidate)
            before = chains.pop(candidate.get("replaces"), None)
            chains[link.id] = _Chain([*(before.links if before else ()), link], link)
        self._chains.extend(chains.values())

    def admit(self, candidate: Candidate) -> bool:
        """Whether it is news. If so, it replaces the last candidate of its signal.

        A warning is no news after a later band's candidate, or a better one of its own. The main band's always are.
        """
        if len(self._banks) == 1:
            return True
        link = self._link(candidate)
        own = [chain for chain in self._chains if any(one.id == candidate["replaces"] for one in chain.links)]
        matching = own or [chain for chain in self._chains if any(map(link.matches, chain.links))]
        if link.band == self._main and not own:  # Whether two of its candidates are one signal is for it to say.
            matching = [chain for chain in matching if self._follows(link, chain) and _was_warned(chain, link)]
        if not (chain := max(matching, key=lambda one: one.last.statistic, default=None)):
            self._chains.append(_Chain([link], link))
            return True
        chain.links.append(link)
        if link.band != self._main and not self._follows(link, chain):
            log.info("the early warning %s is not published: %s is of the same signal", link.id, chain.last.id)
            return False
        candidate["replaces"], chain.last = chain.last.id, link
        return True

    @staticmethod
    def _follows(link: _Link, chain: _Chain) -> bool:
        return (link.band, link.statistic) > (chain.last.band, chain.last.statistic)

    def _link(self, candidate: Candidate) -> _Link:
        mass1, mass2 = candidate["mass1"], candidate["mass2"]
        chirp_mass = (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2  # The first release's candidates do not give it.
        numbers = merger_ns(candidate), candidate["lead"], chirp_mass, candidate["statistic"]
        return _Link(candidate["id"], self.band_of(candidate), *numbers)


def _was_warned(chain: _Chain, link: _Link) -> bool:
    return any(one.band < link.band and link.matches(one) for one in chain.links)
