"""A density that is fitted to weighted points of `prior`'s coordinates, to draw more of them from.

The posterior of a light binary is a thin, bent sheet. So χ_eff and ln chirp mass are first measured from polynomials
in the coordinates before them, which flattens the sheet and keeps volumes. A mixture of Student's t covers the rest.
"""

import numpy as np
from numpy.typing import NDArray

from rpstream.estimates.weights import effective_count, log_sum, relative, resample

_DIMENSIONS = 4
_FREEDOM = 6  # of Student's t, whose tails keep the weights bounded
_FITTED_POINTS = 1000
_POINTS_PER_COMPONENT, _MOST_COMPONENTS = 30, 8
_ITERATIONS = 8
_SHRINKAGE = 1.0  # Each covariance and polynomial is drawn towards a plain one with the weight of so many points.


class Proposal:
    def __init__(self, points: NDArray, log_weights: NDArray, rng: np.random.Generator) -> None:
        effective = min(effective_count(log_weights), _FITTED_POINTS)
        rows, counts = np.unique(resample(log_weights, _FITTED_POINTS, rng), return_counts=True)
        points, weights = points[rows], counts / _FITTED_POINTS
        self._centre = weights @ points
        self._scale = np.sqrt(weights @ (points - self._centre) ** 2) + 1e-9
        standard = (points - self._centre) / self._scale
        self._polynomials = {axis: _regress(standard, axis, weights, effective) for axis in (2, 3)}
        components = int(np.clip(effective // _POINTS_PER_COMPONENT, 1, _MOST_COMPONENTS))
        self._fit_mixture(self._flattened(points), weights, components, effective, rng)

    def draw(self, count: int, rng: np.random.Generator) -> NDArray:
        chosen = resample(np.log(self._shares), count, rng)
        steps = rng.standard_normal((count, _DIMENSIONS)) / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        standard = self._means[chosen] + np.einsum("nij,nj->ni", self._roots[chosen], steps)
        for axis, coefficients in self._polynomials.items():
            standard[:, axis] += coefficients @ _terms(standard, axis)
        return self._centre + self._scale * standard

    def log_density(self, points: NDArray) -> NDArray:
        """Up to a constant that all proposals share."""
        log_norms, squares = self._components(self._flattened(points))
        each = log_norms - (_FREEDOM + _DIMENSIONS) / 2 * np.log1p(squares / _FREEDOM)
        return log_sum(each, axis=0) - np.log(self._scale).sum()

    def _flattened(self, points: NDArray) -> NDArray:
        standard = (points - self._centre) / self._scale
        flat = standard.copy()
        for axis, coefficients in self._polynomials.items():
            flat[:, axis] -= coefficients @ _terms(standard, axis)
        return flat

    def _components(self, flat: NDArray) -> tuple[NDArray, NDArray]:
        """(component, 1) logarithms of share over volume, and (component, n) squared Mahalanobis distances."""
        whitened = np.linalg.inv(self._roots) @ (flat.T - self._means[:, :, None])
        log_volumes = np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1)
        return (np.log(self._shares) - log_volumes)[:, None], np.einsum("kin,kin->kn", whitened, whitened)

    def _fit_mixture(
        self, flat: NDArray, weights: NDArray, components: int, effective: float, rng: np.random.Generator
    ) -> None:
        """Expectation and maximization, for Gaussians."""
        whole = np.diag(weights @ (flat - weights @ flat) ** 2 + 1e-12)
        self._means = flat[rng.choice(len(flat), components, replace=False, p=weights)]
        self._roots, self._shares = np.tile(np.sqrt(whole), (components, 1, 1)), np.full(components, 1 / components)
        for _ in range(_ITERATIONS):
            log_norms, squares = self._components(flat)
            membership, _ = relative(log_norms - squares / 2, axis=0)
            membership *= effective * weights / membership.sum(axis=0)
            counts = membership.sum(axis=1)
            self._means = membership @ flat / counts[:, None]
            offsets = flat.T - self._means[:, :, None]
            scatter = (offsets * membership[:, None]) @ offsets.transpose(0, 2, 1) + _SHRINKAGE * whole
            self._roots = np.linalg.cholesky(scatter / (counts + _SHRINKAGE)[:, None, None])
            self._shares = counts / counts.sum()
        self._shares = np.sqrt(self._shares) / np.sqrt(self._shares).sum()  # A small mode may be larger than it seems.


def _terms(standard: NDArray, axis: int) -> NDArray:
    """(term, n) of the polynomial that predicts one coordinate."""
    ratio, spin, chi_eff = np.ascontiguousarray(standard.T[:3])
    terms = [np.ones_like(ratio), ratio, ratio**2, spin, spin * ratio]
    if axis == 3:
        terms += [ratio**2 * ratio, chi_eff, chi_eff * ratio, chi_eff**2, chi_eff * ratio**2]
    return np.array(terms)


def _regress(standard: NDArray, axis: int, weights: NDArray, effective: float) -> NDArray:
    """Ridge regression. The penalty follows the scatter, so it holds back only what the points do not show."""
    terms, target = _terms(standard, axis), standard[:, axis]
    gram, moments, variance = (terms * weights) @ terms.T, terms @ (weights * target), 1.0
    for _ in range(3):
        penalty = (_SHRINKAGE * len(terms) * variance / effective + 1e-12) * np.eye(len(terms))
        coefficients = np.linalg.solve(gram + penalty, moments)
        variance = weights @ (target - coefficients @ terms) ** 2
    return coefficients
