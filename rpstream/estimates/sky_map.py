"""A multi-order HEALPix map of a source's direction and distance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from astropy_healpix import healpix_to_lonlat
from numpy.typing import NDArray

from rpstream.estimates.weights import relative

_FIRST_ORDER, _LAST_ORDER = 4, 12
_SQUARE_DEGREES = np.degrees(1) ** 2


@dataclass(frozen=True)
class SkyMap:
    """Pixels that tile the sky, in the nested scheme and equatorial coordinates."""

    orders: NDArray[np.int64]
    indices: NDArray[np.int64]
    probabilities: NDArray[np.float64]  # They sum to 1.
    distance_means: NDArray[np.float64]  # Mpc, for a source in that pixel
    distance_deviations: NDArray[np.float64]

    @property
    def uniq(self) -> NDArray[np.int64]:
        return 4 ** (self.orders + 1) + self.indices

    @property
    def densities(self) -> NDArray[np.float64]:
        """For each steradian."""
        return self.probabilities / pixel_areas(self.orders)

    def area(self, level: float) -> float:
        """Of the smallest region that holds this probability, in deg²."""
        order = np.argsort(-self.densities)
        held, areas = (np.append(0, np.cumsum(one[order])) for one in (self.probabilities, pixel_areas(self.orders)))
        return float(np.interp(level, held, areas) * _SQUARE_DEGREES)


def pixel_areas(orders: NDArray) -> NDArray:
    return np.pi / 3 / 4.0**orders


def directions(orders: NDArray, indices: NDArray, within: NDArray | None = None) -> tuple[NDArray, NDArray]:
    """Right ascension and declination of the pixels' centres, or of (2, n) places from 0 to 1 within them."""
    across, along = (None, None) if within is None else within
    ra, dec = healpix_to_lonlat(indices, 2**orders, across, along, order="nested")
    return ra.rad, dec.rad


def adaptive_map(evaluate: Callable[[NDArray, NDArray], NDArray], split: int, largest: float) -> SkyMap:
    """Divide the `split` likeliest pixels again and again, as BAYESTAR does, until none holds more than `largest`.

    `evaluate(ra, dec)` gives (3, n): the logarithm of the density, and the means of the distance and of its square.
    """
    indices = np.arange(12 * 4**_FIRST_ORDER)
    orders = np.full(len(indices), _FIRST_ORDER)
    values = evaluate(*directions(orders, indices))
    while True:
        log_probabilities = values[0] + np.log(pixel_areas(orders))
        probabilities, _ = relative(log_probabilities)
        probabilities /= probabilities.sum()
        if probabilities.max() <= largest or orders.max() == _LAST_ORDER:
            deviations = np.sqrt(np.maximum(values[2] - values[1] ** 2, 0))
            return SkyMap(orders, indices, probabilities, values[1], deviations)
        kept, divided = np.split(np.argsort(log_probabilities, kind="stable"), [-split])
        new_orders, new_indices = np.repeat(orders[divided] + 1, 4), (4 * indices[divided, None] + np.arange(4)).ravel()
        orders, indices = np.append(orders[kept], new_orders), np.append(indices[kept], new_indices)
        values = np.append(values[:, kept], evaluate(*directions(new_orders, new_indices)), axis=1)
