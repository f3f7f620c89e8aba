"""What is known of a candidate's source, and the message that says it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.estimates.sky_map import SkyMap
from rpstream.estimates.source_classes import has_mass_gap, has_neutron_star, has_remnant
from rpstream.messages import Estimate

Samples = dict[str, NDArray[np.float64]]
"""Columns of equally weighted samples. docs/estimates.md lists them."""

QUANTILES = 0.05, 0.5, 0.95


@dataclass(frozen=True)
class Posterior:
    candidate: str  # its id
    merger_ns: int
    ifos: list[str]
    samples: Samples
    sky_map: SkyMap
    effective_samples: float
    warnings: list[str]

    def message(self) -> Estimate:
        """It names no files."""
        samples = self.samples
        mass1, mass2 = (samples[name] / (1 + samples["redshift"]) for name in ("mass1", "mass2"))
        return {
            "type": "estimate",
            "candidate": self.candidate,
            "chirp_mass": self._quantiles("chirp_mass"),
            "source_chirp_mass": self._quantiles("source_chirp_mass"),
            "mass_ratio": self._quantiles("mass_ratio"),
            "chi_eff": self._quantiles("chi_eff"),
            "distance": self._quantiles("distance"),
            "sky_area": self.sky_map.area(0.9),
            "HasNS": float(has_neutron_star(mass2).mean()),
            "HasRemnant": float(has_remnant(mass1, mass2, samples["spin1z"]).mean()),
            "HasMassGap": float(has_mass_gap(mass1, mass2).mean()),
            "snr": float(samples["snr"].max()),
            "effective_samples": self.effective_samples,
            "warnings": list(self.warnings),
            "sky_map_file": None,
            "samples_file": None,
        }

    def _quantiles(self, name: str) -> list[float]:
        return np.quantile(self.samples[name], QUANTILES).tolist()
