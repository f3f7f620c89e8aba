"""What a network keeps in its journal, so that a restart loses no background and repeats no candidate."""

import hashlib
import logging
from typing import cast

import numpy as np

from rpstream.coincidence.network import Network
from rpstream.factors.model import Factors
from rpstream.io.results.journal import Journal, JournalError
from rpstream.messages import Candidate, merger_ns
from rpstream.pipeline.records import recall
from rpstream.stream import wire

log = logging.getLogger(__name__)

KEY, VERSION = "background", 1


class SavedBackground:
    def __init__(self, journal: Journal, network: Network, factors: Factors) -> None:
        self._journal, self._network = journal, network
        bank = factors.bank
        columns = bank.mass1, bank.mass2, bank.spin1z, bank.spin2z, bank.f_lower, [factors.recipe.f_high]
        self._bank = hashlib.sha256(np.concatenate(columns).tobytes()).hexdigest()

    def save(self) -> None:
        network = self._network
        state = {
            "version": VERSION,
            "bank": self._bank,
            "time_ns": network.done_ns,
            "background": network.background.state(),
            "rates": {ifo: detector.rates.counts for ifo, detector in network.detectors.items()},
        }
        self._journal.remember({KEY: wire.encode(state)})

    def restore(self, window: float) -> None:
        """Data up to `window` seconds after the last candidate are not looked at again."""
        network, journal = self._network, self._journal
        state = recall(journal, KEY)
        if state and state.get("version") != VERSION:
            raise JournalError(
                f"the journal's background is version {state.get('version')}; this release reads {VERSION}"
            )
        try:
            reached = [state["time_ns"]] if state.get("time_ns") else []
            for frames in journal.after("candidate", journal.latest("candidate") - 1, 1):
                last = cast(Candidate, wire.decode(frames))
                reached.append(merger_ns(last) + round((window - last["lead"]) * 1e9))
            network.done_ns = max(reached, default=None)
            if state.get("bank") == self._bank:
                network.background.restore(state["background"])
                for ifo in network.detectors.keys() & state["rates"].keys():
                    network.detectors[ifo].rates.counts[:] = state["rates"][ifo]
            elif state:
                log.warning("the saved background is that of another bank, so a new one is begun")
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise JournalError(f"the journal's background or last candidate is damaged: {error!r}") from error
