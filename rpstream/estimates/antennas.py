"""How the detectors see each direction of the sky."""

from collections.abc import Sequence

import lal
import numpy as np
from numpy.typing import NDArray

from rpstream.sites import site
from rpstream.times import NS_PER_SECOND


class Antennas:
    def __init__(self, ifos: Sequence[str], time_ns: int) -> None:
        """Delays are measured from the first detector."""
        self.ifos = list(ifos)
        self._tensors = np.array([site(ifo).response for ifo in ifos], float)
        self._baselines = np.array([site(ifos[0]).location - site(ifo).location for ifo in ifos]) / lal.C_SI
        self._sidereal_time = lal.GreenwichMeanSiderealTime(lal.LIGOTimeGPS(*divmod(time_ns, NS_PER_SECOND)))

    @property
    def longest_delays(self) -> NDArray:
        return np.linalg.norm(self._baselines, axis=1)

    def towards(self, ra: NDArray, dec: NDArray) -> tuple[NDArray, NDArray]:
        """(detector, n, 2) F₊ and F× at a polarization angle of 0, and (detector, n) delays in seconds."""
        longitude = ra - self._sidereal_time
        cos, sin = np.cos(longitude), np.sin(longitude)
        source = np.array([np.cos(dec) * cos, np.cos(dec) * sin, np.sin(dec)])
        west = np.array([sin, -cos, np.zeros_like(cos)])
        north = np.array([-np.sin(dec) * cos, -np.sin(dec) * sin, np.cos(dec)])
        along_west, along_north = self._tensors @ west, self._tensors @ north
        plus = np.sum(west * along_west - north * along_north, axis=1)
        cross = 2 * np.sum(north * along_west, axis=1)
        return np.stack([plus, cross], axis=-1), self._baselines @ source


def polarizations(cos_inclination: NDArray, angle: NDArray) -> NDArray:
    """(2, n) what multiplies F₊ and F× at an angle of 0, to give the strain over that of a face-on h₊."""
    plus, cross = (1 + cos_inclination**2) / 2, -1j * cos_inclination
    cos, sin = np.cos(2 * angle), np.sin(2 * angle)
    return np.array([plus * cos - cross * sin, plus * sin + cross * cos])
