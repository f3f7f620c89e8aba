"""What a network has learnt of its noise, as a record in a journal."""

import logging
from contextlib import closing
from pathlib import Path
from typing import Any

from rpstream.coincidence.network import Network
from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.io.atomic import atomic_path
from rpstream.io.results.journal import Journal, JournalError
from rpstream.pipeline.directory import JOURNAL, journalled, recall
from rpstream.pipeline.network.old_backgrounds import from_version_1, from_version_2
from rpstream.stream import wire

log = logging.getLogger(__name__)

KEY, VERSION = "background", 3


class SavedBackground:
    def __init__(self, network: Network, factors: Factors) -> None:
        self._network, self._bank = network, factors.fingerprint

    def save(self, journal: Journal) -> None:
        network = self._network
        state = {
            "version": VERSION,
            "bank": self._bank,
            "model": network.statistic.model.fingerprint,
            "time_ns": None if network.done_ns is None else max(network.counted_ns, 0),
            **network.background.state(),
        }
        journal.remember({KEY: wire.encode(state)})

    def export(self, path: Path) -> None:
        """As a journal with nothing else in it."""
        with atomic_path(path) as partial, closing(Journal(partial)) as journal:
            self.save(journal)

    def start_from(self, path: Path) -> None:
        """The background of another run: its directory, its journal or an export. It serves however old it is."""
        file = path / JOURNAL if path.is_dir() else path
        if not file.is_file() or not file.stat().st_size:
            raise InputError(f"{file}: no saved background: the file is missing or empty")
        with closing(Journal(file)) as journal:
            state = _recalled(journal)
            if state.get("bank") != self._bank:
                cause = "its background is that of another bank" if state else "it holds no network's background"
                raise InputError(f"{file}: {cause}")
            self._adopt(state, journal, keep_date=False)

    def resume(self, journal: Journal, resume_ns: int | None) -> bool:
        """Returns whether it had a background. Without a time to resume from, that of the background is taken."""
        state = _recalled(journal)
        with journal.reporting("the background is damaged"):
            counted_ns = int(state.get("time_ns") or 0)
            self._network.announced.restore(
                one for one in journalled(journal, "candidate") if one["type"] == "candidate"
            )
        if resume_ns or counted_ns:
            self._network.resume(resume_ns or counted_ns, counted_ns * (state.get("bank") == self._bank))
        if state.get("bank") == self._bank:
            self._adopt(state, journal, keep_date=True)
        elif state:
            log.warning("the saved background is that of another bank, so a new one is begun")
        return state.get("bank") == self._bank

    def _adopt(self, state: dict[str, Any], journal: Journal, keep_date: bool) -> None:
        statistic = self._network.statistic
        with journal.reporting("the background is damaged"):
            state = from_version_1(state) if state["version"] == 1 else state
            state = from_version_2(state, statistic) if state["version"] == 2 else state
            self._network.background.restore(state, keep_date)
        if state.get("model") != statistic.model.fingerprint:
            log.warning("the saved background was ranked by another model, so rates are rough until it has expired")


def _recalled(journal: Journal) -> dict[str, Any]:
    state = recall(journal, KEY)
    if state and state.get("version") not in range(1, VERSION + 1):
        raise JournalError(
            f"{journal.name}: its background is version {state.get('version')}; this release reads up to {VERSION}"
        )
    return state
