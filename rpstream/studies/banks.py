"""The banks that studies work on, as matrices."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.space import Space
from rpstream.bank.templates import Bank
from rpstream.factors.blocks import BlockMatrix
from rpstream.factors.real_form import real_matrix
from rpstream.io.spectra import read_psd
from rpstream.noise.curves import design_curve
from rpstream.pipeline.factorizing import load_bank

CURVE = "aLIGOZeroDetHighPower"
F_LOW = 30.0


class BankSize(NamedTuple):
    templates: int | None  # scattered at random; None for as many as `rpstream bank` places
    mass1: tuple[float, float]
    mass2: tuple[float, float]
    seconds: int
    f_low: float = F_LOW


QUICK_BANK = BankSize(200, (7, 15), (7, 15), 4)
FIG_2_BANK = BankSize(4565, (2.5, 17.5), (2.5, 17.5), 32)
FIG_S3_BANK = BankSize(None, (5, 15), (5, 15), 8)


@dataclass(frozen=True)
class Setup:
    full: bool = False
    bank: Path | None = None
    seed: int = 0

    def templates(self, size: BankSize) -> tuple[Bank, BlockMatrix]:
        """The user's bank, or else one of `size`, by falling chirp mass."""
        bank = load_bank(self.bank, size.f_low, None) if self.bank else _made_bank(size, self.seed)
        bank = bank[np.argsort(-bank.chirp_mass)]
        return bank, design_matrix(bank, None if self.bank else size.seconds)


def template_matrix(
    bank: str | os.PathLike[str], psd: str = CURVE, *, f_low: float | None = None, duration: int | None = None
) -> BlockMatrix:
    """The whitened templates of a bank file as the Letter's real H, made block by block whenever it is used.

    Rows 2α and 2α + 1 are the quadratures of the file's row α: `duration` seconds at 2048 Hz, of unit norm.
    """
    return real_matrix(load_bank(Path(bank), f_low, None), read_psd(psd), duration)


def design_matrix(bank: Bank, seconds: int | None) -> BlockMatrix:
    return real_matrix(bank, design_curve(CURVE), seconds)


def _made_bank(size: BankSize, seed: int) -> Bank:
    """Templates without spin: placed, or scattered evenly in the chirp times τ0 and τ3 to get an exact number."""
    if size.templates is None:
        from rpstream.bank.placement import place_bank  # Slow to import.

        placed = place_bank(Space(size.mass1, size.mass2, f_low=size.f_low), design_curve(CURVE), seed=seed)
        return placed.resolved(size.f_low)
    rng = np.random.default_rng(seed)
    mass1, mass2 = (rng.uniform(*masses, 200 * size.templates) for masses in (size.mass1, size.mass2))
    total = mass1 + mass2
    eta = mass1 * mass2 / total**2
    density = np.abs(mass1 - mass2) * total ** (-16 / 3) / eta**3  # |∂(τ0, τ3) / ∂(m1, m2)|
    chosen = rng.choice(len(total), size.templates, replace=False, p=density / density.sum())
    return Bank.of(np.maximum(mass1, mass2)[chosen], np.minimum(mass1, mass2)[chosen]).resolved(size.f_low)


def analytic(rows: NDArray) -> NDArray:
    """Complex templates of norm √2, from pairs of real rows. Unit noise gives each quadrature of SNR unit variance."""
    return rows[::2] + 1j * rows[1::2]
