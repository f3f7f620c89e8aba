"""The factor file: HDF5, with each array of all groups joined end to end. docs/formats.md describes it."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import EXTRA_COLUMNS, MAX_BANK_ROWS, Bank
from rpstream.bank.waveforms import LONGEST_TEMPLATE
from rpstream.errors import InputError
from rpstream.factors.model import Factors, Group, Recipe
from rpstream.factors.nodes import Tracks
from rpstream.io.atomic import atomic_path
from rpstream.io.banks.columns import checked_bank
from rpstream.io.banks.hdf import read_hashes
from rpstream.io.hdf import open_versioned, stamp_version
from rpstream.io.hdf_trial import require_harmless
from rpstream.io.kinds import Kind, kind_of
from rpstream.noise.conditioning import HIGHEST_FREQUENCY
from rpstream.noise.psd import Psd

FORMAT, VERSION = "rpstream-factors", 2

LARGEST_RANK, MOST_NODES, LARGEST_ARRAY = 2**13, 2**18, 2**31

# Each array's type, and the counts that give its shape within a group.
_ARRAYS = {
    "template_ids": ("i4", ["sizes"]),
    "sigmas": ("f4", ["sizes"]),
    "durations": ("f4", ["sizes"]),
    "coefficients": ("c8", ["sizes", "ranks"]),
    "surrogates": ("c8", ["ranks", "node_counts"]),
    "nodes": ("f8", ["node_counts"]),
    "power": ("f4", ["node_counts"]),
    "residual": ("f4", ["node_counts"]),
    "track_frequencies": ("f8", ["track_counts"]),
    "earliest": ("f8", ["track_counts"]),
    "latest": ("f8", ["track_counts"]),
    "loss_bound": ("f8", []),
    "worst_loss": ("f8", []),
}
_COUNT_RANGES = {
    "sizes": (1, MAX_BANK_ROWS),
    "ranks": (1, LARGEST_RANK),
    "node_counts": (4, MOST_NODES),
    "track_counts": (4, 1024),
}


def write_factors(path: Path, bank: Bank, psd: Psd, recipe: Recipe, groups: Iterable[Group]) -> None:
    """Each group is written as it comes, so they need not all be in memory."""
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        # A release that knows only version 1 would ignore the extra columns.
        stamp_version(file, FORMAT, VERSION if bank.extras else 1)
        file.attrs.update(recipe=json.dumps(asdict(recipe)), psd_origin=Path(psd.origin).name)
        columns = bank.stored_columns() | {"approximant": bank.approximant.astype(bytes)}
        if bank.given_hash is not None:
            columns["template_hash"] = bank.given_hash
        fixed = {f"bank/{name}": column for name, column in columns.items()}
        for name, values in (fixed | {"psd/frequencies": psd.frequencies, "psd/values": psd.values}).items():
            file.create_dataset(name, data=values, fletcher32=True)
        types = {name: dtype for name, (dtype, _) in _ARRAYS.items()} | dict.fromkeys(_COUNT_RANGES, "i4")
        datasets = {
            name: file.create_dataset(f"groups/{name}", (0,), dtype, maxshape=(None,), chunks=(2048,), fletcher32=True)
            for name, dtype in types.items()
        }
        for group in groups:
            tracks = group.tracks
            fields = vars(group) | {"track_frequencies": tracks.frequencies} | vars(tracks)
            counts = len(group.sigmas), group.rank, len(group.nodes), len(tracks.frequencies)
            fields |= dict(zip(_COUNT_RANGES, counts, strict=True))
            for name, dataset in datasets.items():
                flat = np.ravel(fields[name])
                dataset.resize(len(dataset) + len(flat), axis=0)
                dataset[-len(flat) :] = flat


def read_factors(path: Path) -> Factors:
    if kind_of(path) is Kind.HDF5:
        require_harmless(path)
    with open_versioned(path, FORMAT, VERSION, "a factor file (`rpstream factorize` makes one)") as file:
        recipe = Recipe(**json.loads(file.attrs["recipe"]))
        columns = {
            name: _read(path, file, f"bank/{name}", "f8") for name in Bank.of(1, 1).columns() if name != "approximant"
        }
        for name in "prior_weight", *EXTRA_COLUMNS:
            if f"bank/{name}" in file:
                columns[name] = _read(path, file, f"bank/{name}", "f8")
        bank = checked_bank(path, columns | {"approximant": _read(path, file, "bank/approximant", "U")})
        bank = replace(bank, given_hash=read_hashes(file.get("bank/template_hash"), len(bank)))
        spectrum = [_read(path, file, f"psd/{name}", "f8") for name in ("frequencies", "values")]
        psd = Psd(spectrum[0], spectrum[1], str(file.attrs["psd_origin"]))
        counts = {name: _read(path, file, f"groups/{name}", "i8") for name in _COUNT_RANGES}
        arrays = {name: _read(path, file, f"groups/{name}", dtype) for name, (dtype, _) in _ARRAYS.items()}
        _require(path, "recipe", 0 < recipe.tolerance < 1 and 0 < recipe.f_high <= HIGHEST_FREQUENCY)
        _require(path, "recipe", isinstance(recipe.seed, int) and isinstance(recipe.rank, int | None))
        _require(path, "recipe", recipe.seed >= 0 and (recipe.rank is None or recipe.rank > 0))
    _require(path, "psd", len(psd.values) == len(psd.frequencies) > 1 and psd.values.min() > 0)
    _require(path, "psd", _rises(psd.frequencies))
    _require(path, "bank/f_lower", 1 <= bank.f_lower.min() <= bank.f_lower.max() < recipe.f_high)
    for name, (least, most) in _COUNT_RANGES.items():
        valid = len(counts[name]) == len(counts["sizes"]) and np.all((counts[name] >= least) & (counts[name] <= most))
        _require(path, f"groups/{name}", valid)
    _require(path, "groups/template_ids", np.array_equal(np.sort(arrays["template_ids"]), np.arange(len(bank))))
    return Factors(bank, psd, recipe, list(_groups(path, counts, arrays)))


def _groups(path: Path, counts: dict[str, NDArray], arrays: dict[str, NDArray]) -> Iterator[Group]:
    split = {}
    for name, (_, axes) in _ARRAYS.items():
        shapes = np.array([counts[axis] for axis in axes], int).reshape(len(axes), len(counts["sizes"])).T
        ends = np.cumsum(shapes.prod(axis=1))
        _require(path, f"groups/{name}", len(ends) and ends[-1] == len(arrays[name]))
        parts = np.split(arrays[name], ends[:-1])
        split[name] = [part.reshape(shape)[()] for part, shape in zip(parts, shapes, strict=True)]
    for values in zip(*split.values(), strict=True):
        fields = dict(zip(split, values, strict=True))
        tracks = Tracks(*(fields.pop(name) for name in ("track_frequencies", "earliest", "latest")))
        group = Group(**fields, tracks=tracks)
        _require(path, "groups/nodes", _rises(group.nodes) and 1 <= group.nodes[0] < group.nodes[-1] <= 1024)
        _require(path, "groups/track_frequencies", _rises(tracks.frequencies))
        _require(path, "groups/earliest", np.abs([tracks.earliest, tracks.latest]).max() < 2 * LONGEST_TEMPLATE)
        _require(path, "groups/sigmas", group.sigmas.min() > 0 and group.power.min() >= 0 < group.power.max())
        _require(path, "groups/coefficients", group.coefficients.any(axis=1).all() and _is_moderate(group.coefficients))
        _require(path, "groups/surrogates", _is_moderate(group.surrogates))
        yield group


def _read(path: Path, file: h5py.File, name: str, dtype: str) -> NDArray:
    dataset = file.get(name)
    _require(
        path,
        name,
        isinstance(dataset, h5py.Dataset) and dataset.ndim == 1 and dataset.nbytes < 4 * LARGEST_ARRAY,
    )
    _require(path, name, dataset.dtype.kind == ("S" if dtype == "U" else dtype[0]))
    # Unwritten chunks take no room, so a small file could otherwise claim any amount of memory.
    _require(path, name, dataset.nbytes <= 100 * path.stat().st_size)
    values = dataset[()].astype(dtype, copy=False)
    _require(path, name, dtype == "U" or np.isfinite(values).all())
    return values


def _is_moderate(values: NDArray) -> bool:
    """Whether squares and products of these stay within float32."""
    return bool(1e-8 < np.abs(values).max() < 1e8)


def _rises(values: NDArray) -> bool:
    return bool(np.all(np.diff(values, prepend=0) > 0))


def _require(path: Path, field: str, condition: object) -> None:
    if not condition:
        raise InputError(f"{path}: the factor file is damaged: {field} is missing, of the wrong size or out of range")
