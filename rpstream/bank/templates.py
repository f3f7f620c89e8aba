"""The parameters of a bank of aligned-spin templates."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

HEAVIEST_NEUTRON_STAR = 3.0
"""Solar masses. A binary with no heavier component is taken for two neutron stars."""


@dataclass(frozen=True)
class Bank:
    """Equal-length columns, one row a template. Masses are detector-frame solar masses.

    An `f_lower` of zero and an empty `approximant` mean "not given"; `resolved` fills them in.
    """

    mass1: NDArray[np.float64]
    mass2: NDArray[np.float64]
    spin1z: NDArray[np.float64]
    spin2z: NDArray[np.float64]
    f_lower: NDArray[np.float64]
    approximant: NDArray[np.str_]
    prior_weight: NDArray[np.float64] | None = None  # on any scale

    @classmethod
    def of(
        cls,
        mass1: ArrayLike,
        mass2: ArrayLike,
        spin1z: ArrayLike = 0.0,
        spin2z: ArrayLike = 0.0,
        f_lower: ArrayLike = 0.0,
        approximant: ArrayLike = "",
        prior_weight: ArrayLike | None = None,
    ) -> Self:
        """Make a bank from columns, repeating any that is given as a single value."""
        numbers = [np.asarray(column, dtype=float) for column in (mass1, mass2, spin1z, spin2z, f_lower)]
        columns = np.broadcast_arrays(*numbers, np.asarray(approximant, dtype=str))
        weights = None if prior_weight is None else np.array(prior_weight, float, ndmin=1)
        return replace(cls(*(np.array(column, ndmin=1) for column in columns)), prior_weight=weights)

    def __len__(self) -> int:
        return len(self.mass1)

    def __getitem__(self, rows: int | slice | NDArray) -> Self:
        return type(self)(*(np.atleast_1d(column[rows]) for column in self.stored_columns().values()))

    def columns(self) -> dict[str, NDArray]:
        """Those that make the waveforms."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "prior_weight"}

    def stored_columns(self) -> dict[str, NDArray]:
        return self.columns() | ({} if self.prior_weight is None else {"prior_weight": self.prior_weight})

    @property
    def chirp_mass(self) -> NDArray[np.float64]:
        return (self.mass1 * self.mass2) ** 0.6 / (self.mass1 + self.mass2) ** 0.2

    @property
    def effective_spin(self) -> NDArray[np.float64]:
        return (self.mass1 * self.spin1z + self.mass2 * self.spin2z) / (self.mass1 + self.mass2)

    @property
    def mass_ratio(self) -> NDArray[np.float64]:
        """At most 1."""
        return np.minimum(self.mass1, self.mass2) / np.maximum(self.mass1, self.mass2)

    def resolved(self, f_low: float, approximant: str | None = None) -> Self:
        """Start no template below `f_low`, and name every template's waveform.

        `approximant` overrides the bank's own names. Where neither gives one, neutron-star binaries
        get TaylorF2 and all others IMRPhenomD.
        """
        neutron_stars = np.maximum(self.mass1, self.mass2) <= HEAVIEST_NEUTRON_STAR
        default = np.where(neutron_stars, "TaylorF2", "IMRPhenomD")
        names = np.where(self.approximant == "", default, self.approximant)
        return replace(
            self,
            f_lower=np.maximum(self.f_lower, f_low),
            approximant=np.full(len(self), approximant) if approximant else names,
        )
