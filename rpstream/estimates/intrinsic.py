"""Masses and spins, by adaptive multiple importance sampling (Cornuet et al. 2012).

Each round draws from a proposal that is fitted to all earlier points. Every point is kept, and is weighted as a draw
from the mixture of all the proposals.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rpstream.estimates.arrivals import Arrivals
from rpstream.estimates.binning import Binning
from rpstream.estimates.prior import IntrinsicPrior
from rpstream.estimates.proposal import Proposal
from rpstream.estimates.weights import effective_count

_DRAWS = 1000  # in a round of annealing
_ENOUGH_TO_FIT = 80  # effective points
_MOST_ROUNDS = 12  # of one annealing
_BISECTIONS = 14


class Population:
    """Points within the prior, with what is known of each."""

    def __init__(self, prior: IntrinsicPrior, binning: Binning, arrivals: Arrivals, rng: np.random.Generator) -> None:
        self._prior, self._binning, self._arrivals, self._rng = prior, binning, arrivals, rng
        self._proposals: list[tuple[Proposal, int]] = []
        self.points = np.empty((0, 4))
        self.ratios = np.empty((0, len(binning.nodes)), np.complex64)
        self.phase_variances, self.snrs, self.incoherent = np.empty((3, 0))  # see `Binning` and `Arrivals`
        self._log_priors, self._log_mixture = np.empty((2, 0))

    def log_weights(self, log_likelihoods: NDArray) -> NDArray:
        return self._log_priors - self._log_mixture + log_likelihoods

    def add(self, proposal: Proposal, count: int) -> None:
        points = proposal.draw(count, self._rng)
        log_priors = self._prior.log_density(points)
        inside = np.isfinite(log_priors)
        points = points[inside]
        self._log_mixture = np.logaddexp(self._log_mixture, np.log(count) + proposal.log_density(self.points))
        self._proposals.append((proposal, count))
        each = [np.log(drawn) + one.log_density(points) for one, drawn in self._proposals]
        ratios, phase_variances = self._binning.ratios(self._prior.binaries(points))
        ratios, snrs, incoherent = self._arrivals.align(ratios)
        self.points = np.append(self.points, points, axis=0)
        self.ratios = np.append(self.ratios, ratios, axis=0)
        self.phase_variances = np.append(self.phase_variances, phase_variances)
        self.snrs = np.append(self.snrs, snrs)
        self.incoherent = np.append(self.incoherent, incoherent)
        self._log_priors = np.append(self._log_priors, log_priors[inside])
        self._log_mixture = np.append(self._log_mixture, np.logaddexp.reduce(each))

    def add_towards(self, log_likelihoods: NDArray, count: int) -> None:
        """If too few points carry the weight to fit a proposal to, their weights are flattened."""
        log_weights = self.log_weights(log_likelihoods)
        power = _largest_fraction(lambda fraction: fraction * log_weights)
        self.add(Proposal(self.points, power * log_weights, self._rng), count)

    def anneal(self, start: Callable[[], NDArray], end: Callable[[], NDArray]) -> None:
        """Move from one log-likelihood to another, in steps as long as leave enough points to fit."""
        reached = 0.0
        for _ in range(_MOST_ROUNDS):
            first, change = start(), end() - start()
            reached = self._furthest(first, change, reached)
            if reached == 1:
                return
            self.add_towards(first + reached * change, _DRAWS)

    def _furthest(self, first: NDArray, change: NDArray, reached: float) -> float:
        log_weights = self.log_weights(first + reached * change)
        step = _largest_fraction(lambda fraction: log_weights + fraction * (1 - reached) * change)
        return 1.0 if step == 1 else reached + step * (1 - reached)


def _largest_fraction(log_weights: Callable[[float], NDArray]) -> float:
    """Up to 1, that leaves _ENOUGH_TO_FIT effective points. It may be tiny, so its logarithm is bisected."""
    if effective_count(log_weights(1.0)) >= _ENOUGH_TO_FIT:
        return 1.0
    low, high = -20.0, 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_enough = effective_count(log_weights(np.exp(middle))) >= _ENOUGH_TO_FIT
        low, high = (middle, high) if is_enough else (low, middle)
    return float(np.exp(low))
