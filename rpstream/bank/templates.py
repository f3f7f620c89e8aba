"""The parameters of a bank's templates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

HEAVIEST_NEUTRON_STAR = 3.0
"""Solar masses. A binary with no heavier component is taken for two neutron stars."""

MAX_BANK_ROWS = 20_000_000
"""Ten times the banks of the largest searches."""

IN_PLANE_SPINS = "spin1x", "spin1y", "spin2x", "spin2y"
ORIENTATION = "inclination", "coa_phase", "polarization"

GENERIC_FIELDS = {name.replace("coa_", "template_"): name for name in (*IN_PLANE_SPINS, *ORIENTATION, "f_ref")}
"""The columns that results give for a bank with precession or higher modes. A trigger has a `coa_phase` of its own."""

_HIGHER_MODE_MARKS = "HM", "XO4a", "XPNR", "NRSur", "SpinTaylorT"
_BASIC_COLUMNS = "mass1", "mass2", "spin1z", "spin2z", "f_lower", "approximant"
_TESTS_OF_GR = [f"dchi{n}" for n in (*range(8), "5l", "6l")] + [f"dalpha{n}" for n in range(1, 6)]
_OF_EACH_BODY = "lambda", "dquad_mon", "lambda_octu", "quadfmode", "octufmode"

EXTRA_COLUMNS: dict[str, float] = {
    **{f"{name}{body}": 0.0 for name in _OF_EACH_BODY for body in "12"},
    **dict.fromkeys(("eccentricity", "mean_per_ano", "long_asc_nodes", *ORIENTATION, *IN_PLANE_SPINS), 0.0),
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
    given_hash: NDArray[np.int64] | None = None  # the bank file's own template_hash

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

    @classmethod
    def joined(cls, parts: Sequence["Bank"]) -> Self:
        """The rows of all, in order, without prior weights."""
        names = {*_BASIC_COLUMNS, *(name for part in parts for name in part.extras)}
        return cls.of(**{name: np.concatenate([part.column(name) for part in parts]) for name in names})

    def __len__(self) -> int:
        return len(self.mass1)

    def __getitem__(self, rows: int | slice | NDArray) -> Self:
        picked = {name: np.atleast_1d(column[rows]) for name, column in self.stored_columns().items()}
        extras = {name: picked.pop(name) for name in self.extras}
        hashes = None if self.given_hash is None else np.atleast_1d(self.given_hash[rows])
        return type(self)(**picked, extras=extras, given_hash=hashes)

    def columns(self) -> dict[str, NDArray]:
        """Those that make the waveforms, under PyCBC's names."""
        return {name: getattr(self, name) for name in _BASIC_COLUMNS} | self.extras

    def column(self, name: str) -> NDArray:
        """Its default, if the bank lacks it."""
        given = self.columns().get(name)
        return np.full(len(self), EXTRA_COLUMNS[name], float) if given is None else given

    def with_columns(self, **columns: ArrayLike) -> Self:
        changed: dict[str, Any] = self.stored_columns() | columns
        return self.of(**changed)

    def stored_columns(self) -> dict[str, NDArray]:
        return self.columns() | ({} if self.prior_weight is None else {"prior_weight": self.prior_weight})

    @property
    def template_hash(self) -> NDArray[np.int64]:
        """The file's own, or else as PyCBC makes it from the masses and spins, and any extra columns."""
        if self.given_hash is not None:
            return self.given_hash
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

    @property
    def precesses(self) -> NDArray[np.bool_]:
        rows = np.zeros(len(self), bool)
        for name in self.extras.keys() & IN_PLANE_SPINS:
            rows |= self.extras[name] != 0
        return rows

    @property
    def has_higher_modes(self) -> NDArray[np.bool_]:
        """Face on and without precession, every model shows only the dominant track."""
        rows = self.precesses | (self.extras.get("inclination", 0) != 0)
        rows[rows] = models_higher_modes(self.approximant[rows])
        return rows

    @property
    def is_generic(self) -> NDArray[np.bool_]:
        """Whether a template's shape depends on its orientation."""
        return self.precesses | self.has_higher_modes

    @property
    def binaries(self) -> NDArray[np.int32]:
        """For each row, the first row that is the same binary, in whatever orientation."""
        numbers = np.arange(len(self), dtype=np.int32)
        if self.is_generic.any():
            rows = np.flatnonzero(self.precesses | models_higher_modes(self.approximant))
            columns = self[rows].columns()
            columns["approximant"] = np.unique(columns["approximant"], return_inverse=True)[1]
            keys = np.stack([values for name, values in columns.items() if name not in ORIENTATION], axis=1)
            _, firsts, inverse = np.unique(keys + 0.0, axis=0, return_index=True, return_inverse=True)
            numbers[rows] = rows[firsts[inverse.ravel()]]
        return numbers

    def resolved(self, f_low: float, approximant: str | None = None) -> Self:
        """Start no template below `f_low`, and name every template's waveform.

        `approximant` overrides the bank's own names. Where neither gives one, precessing binaries get IMRPhenomXP,
        other neutron-star binaries TaylorF2 and all others IMRPhenomD.
        """
        neutron_stars = np.maximum(self.mass1, self.mass2) <= HEAVIEST_NEUTRON_STAR
        default = np.where(neutron_stars, "TaylorF2", "IMRPhenomD")
        if self.precesses.any():
            default = np.where(self.precesses, "IMRPhenomXP", default)
        names = np.where(self.approximant == "", default, self.approximant)
        bank = replace(
            self,
            f_lower=np.maximum(self.f_lower, f_low),
            approximant=np.full(len(self), approximant) if approximant else names,
        )
        if not bank.is_generic.any():
            return bank
        # Spins and angles hold at f_ref, so a later start must not move it.
        own_start, f_ref = np.where(self.f_lower > 0, self.f_lower, f_low), self.column("f_ref")
        oriented = bank.precesses | models_higher_modes(bank.approximant)
        bank = bank.with_columns(f_ref=np.where(oriented & (f_ref == 0), own_start, f_ref))
        return replace(bank, given_hash=self.given_hash)


def models_higher_modes(approximants: NDArray[np.str_]) -> NDArray[np.bool_]:
    return np.any([np.char.find(approximants, mark) >= 0 for mark in _HIGHER_MODE_MARKS], axis=0)
