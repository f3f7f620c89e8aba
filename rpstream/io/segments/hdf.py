"""gwpy's flags and segment lists in HDF5."""

from pathlib import Path

import h5py
from igwn_segments import segmentlist

from rpstream.errors import InputError
from rpstream.io.hdf import as_text, open_hdf
from rpstream.io.segments.flag import TIME_COLUMNS, Flag, require_few, split_spans


def read_flags(path: Path) -> list[Flag]:
    """A flag is a group of the lists `active` and `known`. Any other list is named by its dataset."""
    with open_hdf(path) as file:
        names: list[str] = []
        file.visit(names.append)
        lists = [file[name] for name in names if _is_list(file[name])]
        require_few(sum(map(len, lists)), path)
        flags = []
        for dataset in lists:
            group, _, name = dataset.name.rpartition("/")
            if name == "active":
                full_name = as_text(dataset.parent.attrs.get("name", group.rpartition("/")[2]))
                flags.append(Flag.named(full_name, _spans(path, dataset)))
            elif "active" not in dataset.parent:
                flags.append(Flag.named(name, _spans(path, dataset)))
    if not flags:
        raise InputError(f"{path}: the HDF5 file has no flag or segment list as gwpy writes them")
    return flags


def _is_list(item: object) -> bool:
    if not (isinstance(item, h5py.Dataset) and item.ndim == 1):
        return False
    return all(name in (item.dtype.names or ()) and item.dtype[name].kind in "iu" for name in TIME_COLUMNS)


def _spans(path: Path, dataset: h5py.Dataset) -> segmentlist:
    return split_spans(dataset[()][list(TIME_COLUMNS)].tolist(), f"{path}: {dataset.name}")
