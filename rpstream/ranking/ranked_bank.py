"""What the ranking knows of each template before any data come."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.prior import prior_weights
from rpstream.factors.model import Factors
from rpstream.model import Model
from rpstream.ranking.traits import frequency_moments, log_weights


@dataclass(frozen=True, eq=False)
class RankedBank:
    """The arrays are in the bank's order."""

    factors: Factors
    model: Model

    @cached_property
    def prior(self) -> NDArray[np.float64]:
        return prior_weights(self.factors.bank, self.model.population)

    @cached_property
    def moments(self) -> NDArray[np.float32]:
        """(2, template): the mean and the spread, in Hz, of the frequencies that the SNR² comes from."""
        return np.array(frequency_moments(self.factors), np.float32)

    @cached_property
    def log_weights(self) -> NDArray[np.float32]:
        return log_weights(self.prior, self.moments[1])

    def gaussian_rates(self, snr: float) -> NDArray[np.float64]:
        """Peaks a second above an SNR ρ in Gaussian noise, by Rice's formula:  √(2π) × spread × ρ × exp(-ρ²/2)."""
        return math.sqrt(2 * math.pi) * self.moments[1].astype(float) * snr * math.exp(-(snr**2) / 2)
