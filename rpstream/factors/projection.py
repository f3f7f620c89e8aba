"""Data-oblivious random projections, and correlations in the projected space."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

from rpstream.errors import InputError

Kind = Literal["gaussian", "rademacher", "sparse"]
KINDS: tuple[Kind, ...] = get_args(Kind)

COLUMNS_AT_ONCE = 128
"""Of Ω. Each run of this many has its own seed, so changing the number changes every Ω."""

KEPT_BYTES = 2**28
"""The most of Ω's spectra that a `Sketcher` keeps. The rest are made again for each call."""

_EQUALLY_LIKELY = {"rademacher": [1, -1], "sparse": [3**0.5, -(3**0.5), 0, 0, 0, 0]}


def jl_dimension(count: int, distortion: float) -> int:
    """The k at which a projection keeps all squared distances among `count` vectors within 1 ± `distortion`.

    This is the Johnson-Lindenstrauss bound. A bank of N templates is 2N vectors.

    >>> jl_dimension(1000, 0.1)
    5921
    """
    if count < 2 or not 0 < distortion < 1:
        raise InputError(f"count {count}, distortion {distortion}: give two or more, and a distortion in (0, 1)")
    return math.ceil(4 * math.log(count) / (distortion**2 / 2 - distortion**3 / 3))


@dataclass(frozen=True)
class RandomProjection:
    """Ω, of shape (`length`, `dimension`), with independent entries of mean 0 and variance 1 / `dimension`.

    It is made from the seed, a few columns at a time, whenever it is used. Results are in single precision.
    """

    kind: Kind
    length: int
    dimension: int
    seed: int = 0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"kind {self.kind!r}: it must be one of {', '.join(KINDS)}")
        if min(self.length, self.dimension) < 1 or self.seed < 0:
            raise InputError(f"{self}: the length and dimension must be positive, and the seed not negative")

    @property
    def snr_kept(self) -> float:
        """The share of a signal's SNR that is left once white noise of all dimensions is folded into k."""
        return (1 + self.length / self.dimension) ** -0.5

    def project(self, rows: NDArray) -> NDArray:
        """`rows` times Ω, along their last axis."""
        self._require_length(rows)
        return np.concatenate([real_product(rows, self._columns(first).T) for first in self._firsts], axis=-1)

    @property
    def _firsts(self) -> range:
        return range(0, self.dimension, COLUMNS_AT_ONCE)

    def _columns(self, first: int) -> NDArray[np.float32]:
        """A run of columns, as (column, sample)."""
        rng = np.random.Generator(np.random.SFC64([self.seed, first]))
        shape = min(COLUMNS_AT_ONCE, self.dimension - first), self.length
        scale = np.float32(self.dimension**-0.5)
        if self.kind == "gaussian":
            return rng.standard_normal(shape, np.float32) * scale
        values = np.array(_EQUALLY_LIKELY[self.kind], np.float32) * scale
        return values.take(rng.integers(len(values), size=shape, dtype=np.uint8))

    def _require_length(self, rows: NDArray) -> None:
        if rows.shape[-1] != self.length:
            raise InputError(f"vectors of {rows.shape[-1]} samples do not fit a projection of length {self.length}")


def there_and_back(projection: RandomProjection, rows: NDArray) -> tuple[NDArray, NDArray]:
    """`rows` Ω, and `rows` ΩΩᵀ: the filters that correlation in k dimensions amounts to."""
    projection._require_length(rows)
    parts = np.stack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows[None]
    flat = parts.reshape(-1, projection.length).astype(np.float32, copy=False)
    there, back = np.empty((len(flat), projection.dimension), np.float32), np.zeros_like(flat)
    for first in projection._firsts:
        columns = projection._columns(first)
        there[:, first : first + len(columns)] = projected = flat @ columns.T
        back += projected @ columns
    return _from_parts(there.reshape(*parts.shape[:-1], -1)), _from_parts(back.reshape(parts.shape))


class Sketcher:
    """Projects `count` windows, `step` (1 or 2) samples apart, with one FFT correlation for each column of Ω."""

    def __init__(self, projection: RandomProjection, count: int, step: int = 1, kept_bytes: int = KEPT_BYTES) -> None:
        self._projection, self._count, self._step = projection, count, step
        self._size = 4 * fft.next_fast_len(math.ceil((projection.length + (count - 1) * step) / 4), real=True)
        self._kept_columns = kept_bytes // (4 * self._size)
        self._kept: dict[int, NDArray[np.complex64]] = {}

    def sketches(self, data: NDArray) -> Iterator[NDArray[np.float32]]:
        """Yield runs of rows of the (k, window) sketches. The first window starts with `data`."""
        spectrum = fft.rfft(data[: self._size].astype(np.float32) / self._step, self._size)
        for first in self._projection._firsts:
            product = self._spectra(first) * spectrum
            if self._step == 2:  # Aliasing the spectrum leaves every other sample, at half the cost.
                half = self._size // 4
                product = product[:, : half + 1] + product[:, : half - 1 : -1].conj()
            yield fft.irfft(product, overwrite_x=True)[:, : self._count].copy()

    def _spectra(self, first: int) -> NDArray[np.complex64]:
        if first in self._kept:
            return self._kept[first]
        spectra = fft.rfft(self._projection._columns(first), self._size)
        np.conjugate(spectra, out=spectra)
        if first + len(spectra) <= self._kept_columns:
            self._kept[first] = spectra
        return spectra


def sliding_correlations(rows: NDArray, data: NDArray, projection: RandomProjection) -> NDArray:
    """Correlate `rows` with every window of real `data`, both projected by Ω (thesis, 5.2). Returns (row, window).

    The rows are those of B, or those of H for a bank that is not factorized. Ω is as long as a row.
    """
    sketcher = Sketcher(projection, _window_count(rows, data), kept_bytes=0)
    projected = np.split(projection.project(rows).conj(), projection._firsts[1:], axis=1)
    return np.asarray(sum(map(real_product, projected, sketcher.sketches(data))))


def block_correlations(rows: NDArray, data: NDArray, projection: RandomProjection) -> NDArray:
    """(K Ω)(S Ω)ᵀ, with K the partial circulant matrix of a row (the Letter, Eq. S6). Returns (row, window).

    Ω is as long as the real `data` S. The product is taken as K (ΩΩᵀSᵀ), so that K acts by FFT and is never built.
    """
    _window_count(rows, data)
    return signal.fftconvolve(there_and_back(projection, data)[1][None], rows[:, ::-1].conj(), "valid", axes=1)


def real_product(rows: NDArray, matrix: NDArray[np.float32]) -> NDArray:
    """In single precision, without making a complex copy of the real `matrix`."""
    parts = [rows.real, rows.imag] if np.iscomplexobj(rows) else [rows]
    return _from_parts([np.ascontiguousarray(part, np.float32) @ matrix for part in parts])


def _from_parts(parts: NDArray | list[NDArray]) -> NDArray:
    return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]


def _window_count(rows: NDArray, data: NDArray) -> int:
    if rows.ndim != 2 or data.ndim != 1 or np.iscomplexobj(data) or len(data) < rows.shape[1]:
        raise InputError(
            f"rows {rows.shape}, data {data.shape}: give a matrix, and a real series no shorter than a row"
        )
    return len(data) - rows.shape[1] + 1
