"""Write injections in the HDF5 layout that PyCBC's InjectionSet reads."""

import io
from collections.abc import Mapping
from pathlib import Path

import h5py
from numpy.typing import NDArray

from rpstream.io.atomic import atomic_path
from rpstream.io.hdf import stamp_version

FORMAT, VERSION = "rpstream-injections", 1


def write_injections(
    path: Path, columns: Mapping[str, NDArray], shared: Mapping[str, object], notes: Mapping[str, object]
) -> None:
    """`shared` holds the parameters that all rows have. `notes` become attributes that are not parameters."""
    with h5py.File(image := io.BytesIO(), "w") as file:
        stamp_version(file, FORMAT, VERSION)
        file.update(columns)
        file.attrs.update({**notes, **shared, "injtype": "cbc", "static_args": list(shared)})
    with atomic_path(path) as partial:
        partial.write_bytes(image.getbuffer())
