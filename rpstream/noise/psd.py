"""A one-sided noise power spectral density."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rpstream.errors import InputError


@dataclass(frozen=True)
class Psd:
    """Positive, finite `values` (strain² per Hz) at rising, positive `frequencies`.

    `origin` names the file or curve, for messages.
    """

    frequencies: NDArray[np.float64]
    values: NDArray[np.float64]
    origin: str = "estimated PSD"
    band: tuple[float, float] | None = None  # Hz, if the strain was found to have data in only part of the search band
    notches: tuple[tuple[float, float], ...] = ()  # Hz, where it has none within that

    def at(self, frequencies: ArrayLike) -> NDArray[np.float64]:
        """Interpolate as a power law between samples, holding the end values beyond them."""
        wanted = np.log(np.maximum(frequencies, self.frequencies[0]))
        return np.exp(np.interp(wanted, np.log(self.frequencies), np.log(self.values)))

    def require_band(self, f_low: float, f_high: float) -> None:
        first, last = self.frequencies[[0, -1]]
        if first > f_low or last < f_high:
            raise InputError(
                f"{self.origin}: the PSD covers {first:g} to {last:g} Hz, "
                f"but the search band is {f_low:g} to {f_high:g} Hz"
            )

    def neutron_star_range(self, f_low: float, f_high: float) -> float:
        """Mpc, averaged over sky and orientation, at which a 1.4 + 1.4 binary has SNR 8."""
        chirp_seconds, light_seconds_per_mpc = 1.4 * 2**-0.2 * 4.925491e-6, 1.029271e14
        frequencies = np.arange(f_low, f_high, 0.125)
        moment = np.sum(frequencies ** (-7 / 3) / self.at(frequencies)) * 0.125
        horizon = np.sqrt(5 / 6 * chirp_seconds ** (5 / 3) * np.pi ** (-4 / 3) * moment) / 8
        return float(horizon / light_seconds_per_mpc / 2.2648)
