"""Tell what a file holds from its first bytes, whatever its name."""

import stat
from enum import StrEnum
from pathlib import Path

import h5py

from rpstream.errors import InputError
from rpstream.io.text import open_text, reading

GWF_MAGIC = b"IGWD\0"


class Kind(StrEnum):
    """The values complete the sentence "it is ..."."""

    HDF5 = "an HDF5 file"
    GWF = "a GWF frame file"
    XML = "an XML file"
    TEXT = "a text file"
    NUMPY = "a NumPy file"
    WAV = "a WAV file, which keeps neither GPS times nor the scale of strain"


def kind_of(path: Path) -> Kind:
    """Refuses a file that is missing, empty or of none of these kinds."""
    with reading(path):
        mode = path.stat().st_mode
        # Readers open a file more than once, which would lose the start of a pipe.
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise InputError(f"{path}: cannot read: it is a pipe or a device, not a regular file")
        with path.open("rb") as file:
            start = file.read(8)
        for magic, kind in {GWF_MAGIC: Kind.GWF, b"\x93NUMPY": Kind.NUMPY, b"RIFF": Kind.WAV}.items():
            if start.startswith(magic):
                return kind
        if h5py.is_hdf5(path):
            return Kind.HDF5
    with open_text(path) as text:
        opening = text.read(4096).lstrip()
    if not opening:
        raise InputError(f"{path}: the file is empty")
    if opening.startswith("version https://git-lfs"):
        raise InputError(f"{path}: it is a Git LFS pointer, not the data; run `git lfs pull`")
    return Kind.XML if opening.startswith("<") else Kind.TEXT
