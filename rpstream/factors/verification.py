"""Check factors against waveforms made on a full frequency grid."""

import numpy as np

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import final_frequencies, waveforms
from rpstream.factors.grouping import CHAIN_COST, online_cost
from rpstream.factors.model import Group
from rpstream.factors.nodes import interpolation
from rpstream.noise.psd import Psd


def measured_loss(group: Group, member: int, bank: Bank, psd: Psd, f_high: float) -> float:
    """The share of SNR that a member's own waveform loses when it is filtered with its row of QB."""
    template = bank[int(group.template_ids[member])]
    frequencies = np.arange(group.nodes[0], group.nodes[-1], 1 / (group.durations[member] + 8))
    inside = (frequencies >= template.f_lower[0]) & (frequencies <= min(f_high, final_frequencies(template)[0]))
    whitening = psd.at(frequencies) ** -0.5
    exact = next(waveforms(template))(frequencies) * inside * whitening
    at_nodes = group.coefficients[member] @ group.surrogates
    rebuilt = interpolation(group.nodes, frequencies) @ at_nodes * group.tracks.carrier(frequencies) * whitening
    return float(1 - abs(np.vdot(exact, rebuilt)) / np.linalg.norm(exact) / np.linalg.norm(rebuilt))


class Tally:
    """Sums up groups as they pass, and checks a sample of their templates."""

    _CHECKS = 16

    def __init__(self, bank: Bank, psd: Psd, f_high: float) -> None:
        self._bank, self._psd, self._f_high = bank, psd, f_high
        self._sample = np.linspace(0, len(bank) - 1, self._CHECKS).astype(int)
        self._measured: list[float] = []
        self._groups = self._rank = 0
        self._loss = self._worst = self._cost = 0.0

    def count(self, group: Group) -> Group:
        self._groups += 1
        self._rank += 2 * group.rank
        self._loss += group.loss_bound * len(group.sigmas)
        self._worst = max(self._worst, group.worst_loss)
        self._cost += online_cost(len(group.sigmas), group.rank)
        for member in np.flatnonzero(np.isin(group.template_ids, self._sample)):
            self._measured.append(measured_loss(group, int(member), self._bank, self._psd, self._f_high))
        return group

    def result(self) -> dict[str, float]:
        return {
            "templates": len(self._bank),
            "groups": self._groups,
            "rank": self._rank,
            "loss_bound": self._loss / len(self._bank),
            "worst_loss_bound": self._worst,
            "checked": len(self._measured),
            "measured_loss": float(np.mean(self._measured)),
            "expected_cores": (CHAIN_COST + self._cost) / 1e6,
        }
