"""What a network has learnt of its noise, as a record in a journal."""

import logging
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.coincidence.background import LEVELS, Tally
from rpstream.coincidence.network import Network
from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.io.atomic import atomic_path
from rpstream.io.results.journal import Journal, JournalError
from rpstream.pipeline.directory import JOURNAL, journalled, recall
from rpstream.stream import wire

log = logging.getLogger(__name__)

KEY, VERSION = "background", 2


class SavedBackground:
    def __init__(self, network: Network, factors: Factors) -> None:
        self._network, self._bank = network, factors.fingerprint

    def save(self, journal: Journal) -> None:
        network = self._network
        state = {
            "version": VERSION,
            "bank": self._bank,
            "time_ns": None if network.done_ns is None else max(network.counted_ns, 0),
            "background": network.background.state(),
            "noise": {ifo: detector.noise.state() for ifo, detector in network.detectors.items()},
        }
        journal.remember({KEY: wire.encode(state)})

    def export(self, path: Path) -> None:
        """As a journal with nothing else in it."""
        with atomic_path(path) as partial, closing(Journal(partial)) as journal:
            self.save(journal)

    def start_from(self, path: Path) -> None:
        """The background of another run: its directory, its journal or an export."""
        file = path / JOURNAL if path.is_dir() else path
        if not file.is_file() or not file.stat().st_size:
            raise InputError(f"{file}: no saved background: the file is missing or empty")
        with closing(Journal(file)) as journal:
            state = _current(journal)
            if state.get("bank") != self._bank:
                raise InputError(
                    f"{file}: "
                    + ("its background is that of another bank" if state else "it holds no network's background")
                )
            self._adopt(state, journal)

    def resume(self, journal: Journal, resume_ns: int | None) -> bool:
        """Returns whether it had a background. Without a time to resume from, that of the background is taken."""
        state = _current(journal)
        with journal.reporting("the background is damaged"):
            counted_ns = int(state.get("time_ns") or 0)
            self._network.announced.restore(
                one for one in journalled(journal, "candidate") if one["type"] == "candidate"
            )
        if resume_ns or counted_ns:
            self._network.resume(resume_ns or counted_ns, counted_ns * (state.get("bank") == self._bank))
        if state.get("bank") == self._bank:
            self._adopt(state, journal)
        elif state:
            log.warning("the saved background is that of another bank, so a new one is begun")
        return state.get("bank") == self._bank

    def _adopt(self, state: dict[str, Any], journal: Journal) -> None:
        with journal.reporting("the background is damaged"):
            self._network.background.restore(state["background"])
            for ifo in self._network.detectors.keys() & state["noise"].keys():
                self._network.detectors[ifo].noise.restore(state["noise"][ifo])


def _current(journal: Journal) -> dict[str, Any]:
    state = recall(journal, KEY)
    if state.get("version") == 1:
        with journal.reporting("the background is damaged"):
            return _from_version_1(state)
    if state and state.get("version") != VERSION:
        raise JournalError(
            f"{journal.name}: its background is version {state.get('version')}; this release reads up to {VERSION}"
        )
    return state


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Pairs are on the same scale. Lone events were tallied by ρ²/2 up to 7, and then by 7ρ - 24.5."""
    ranks = np.where(LEVELS < 24.5, np.sqrt(2 * np.maximum(LEVELS, 0)), LEVELS / 7 + 3.5)
    for page in state["background"]["pages"]:
        for ifo in page.keys() & state["rates"].keys():
            page[ifo] = vars(Tally.of(page[ifo]["seconds"], np.repeat(ranks, np.minimum(page[ifo]["counts"], 10**4))))
    return state | {"noise": {ifo: {"counts": counts} for ifo, counts in state["rates"].items()}}
