"""The parameters of a bank of aligned-spin templates."""

from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

HEAVIEST_NEUTRON_STAR = 3.0
"""Solar masses. A binary with no heavier component is taken for two neutron stars."""

_BASIC_COLUMNS = "mass1", "mass2", "spin1z", "spin2z", "f_lower", "approximant"
_TESTS_OF_GR = [f"dchi{n}" for n in (*range(8), "5l", "6l")] + [f"dalpha{n}" for n in range(1, 6)]
_OF_EACH_BODY = "lambda", "dquad_mon", "lambda_octu", "quadfmode", "octufmode"

EXTRA_COLUMNS: dict[str, float] = {
    **{f"{name}{body}": 0.0 for name in _OF_EACH_BODY for body in "12"},
    **dict.fromkeys(("eccentricity", "mean_per_ano", "long_asc_nodes", "inclination", "coa_phase"), 0.0),
    **dict.fromkeys(("f_ref", "f_final", *_TESTS_OF_GR, "dbeta1", "dbeta2", "dbeta3"), 0.0),
    **{f"{kind}_order": -1 for kind in ("phase", "spin", "tidal", "amplitude", "eccentricity")},
    **dict.fromkeys(("frame_axis", "modes_choice", "side_bands"), 0),
}
"""PyCBC's other numeric parameters of a waveform, with their defaults. Those whose default is an `int` are whole."""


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
    extras: dict[str, NDArray[np.float64]] = field(default_factory=dict)  # some of EXTRA_COLUMNS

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
        **extras: ArrayLike,
    ) -> Self:
        """Make a bank from columns, repeating any that is given as a single value."""
        numbers = [np.asarray(column, dtype=float) for column in (mass1, mass2, spin1z, spin2z, f_lower)]
        columns = np.broadcast_arrays(*numbers, np.asarray(approximant, dtype=str))
        weights = None if prior_weight is None else np.array(prior_weight, float, ndmin=1)
        arrays: dict[str, Any] = {
            name: np.array(one, ndmin=1) for name, one in zip(_BASIC_COLUMNS, columns, strict=True)
        }
        bank = cls(**arrays)
        given = {name: np.full(len(bank), extras[name], float) for name in sorted(extras)}
        unusual = {name: column for name, column in given.items() if np.any(column != EXTRA_COLUMNS[name])}
        return replace(bank, prior_weight=weights, extras=unusual)

    def __len__(self) -> int:
        return len(self.mass1)

    def __getitem__(self, rows: int | slice | NDArray) -> Self:
        picked = {name: np.atleast_1d(column[rows]) for name, column in self.stored_columns().items()}
        extras = {name: picked.pop(name) for name in self.extras}
        return type(self)(**picked, extras=extras)

    def columns(self) -> dict[str, NDArray]:
        """Those that make the waveforms, under PyCBC's names."""
        return {name: getattr(self, name) for name in _BASIC_COLUMNS} | self.extras

    def stored_columns(self) -> dict[str, NDArray]:
        return self.columns() | ({} if self.prior_weight is None else {"prior_weight": self.prior_weight})

    @property
    def template_hash(self) -> NDArray[np.int64]:
        """As PyCBC makes it from the masses and spins. Any extra columns count too, so that no two clash."""
        rows = np.stack([self.mass1, self.mass2, self.spin1z, self.spin2z, *self.extras.values()], axis=1)
        return np.frombuffer(b"".join(blake2b(row.tobytes(), digest_size=8).digest() for row in rows), np.int64)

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
