"""A trigger file cut down to its events and candidates, and the seconds around them."""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from rpstream.io.atomic import atomic_path
from rpstream.io.hdf import open_versioned
from rpstream.io.results.trigger_file import FORMAT, VERSION, WHITENED_PIECE, read_messages
from rpstream.messages import Timed, merger_ns
from rpstream.times import NS_PER_SECOND

AROUND = 8
"""Seconds on each side of a time."""

_FOUND = ("event", "candidate")


def found_times(path: Path) -> list[float]:
    """The GPS seconds at which a file's events and candidates were found."""
    found = (message for message in read_messages(path) if message["type"] in _FOUND)
    return [merger_ns(cast(Timed, message)) / NS_PER_SECOND - message["lead"] for message in found]


def write_excerpt(source: Path, target: Path, times: Sequence[float]) -> None:
    """It is a trigger file itself. None is written if nothing would be in it."""
    spans = segmentlist(segment(time - AROUND, time + AROUND) for time in times).coalesce()
    edges, image = np.ravel(spans) * NS_PER_SECOND, io.BytesIO()

    def is_near(times_ns: NDArray) -> NDArray[np.bool_]:
        return np.searchsorted(edges, times_ns) % 2 == 1

    def is_kept(message: dict[str, Any]) -> bool:
        return message["type"] != "status" or bool(is_near(np.array([message["start_ns"], message["stop_ns"]])).any())

    messages = list(filter(is_kept, read_messages(source)))
    if all(message["type"] == "psd" for message in messages):
        return
    with open_versioned(source, FORMAT, VERSION, "an rpstream trigger file") as file, h5py.File(image, "w") as excerpt:
        excerpt.attrs.update(file.attrs)
        excerpt["messages"] = np.array([json.dumps(message) for message in messages], h5py.string_dtype())
        for ifo, group in file.items():
            if isinstance(group, h5py.Group):
                rows = is_near(group["time_ns"][()] if "time_ns" in group else np.empty(0))
                excerpt.update(
                    {f"{ifo}/{name}": one[()][rows] for name, one in group.items() if isinstance(one, h5py.Dataset)}
                )
                if "whitened" in group:
                    pieces = is_near(starts := group["whitened/start_ns"][()])
                    excerpt[f"{ifo}/whitened/start_ns"] = starts[pieces]
                    excerpt[f"{ifo}/whitened/samples"] = group["whitened/samples"][()][
                        np.repeat(pieces, WHITENED_PIECE)
                    ]
                if "search" in group:
                    searched = segmentlist(map(segment, group["search/start_time"], group["search/end_time"])) & spans
                    excerpt[f"{ifo}/search/start_time"], excerpt[f"{ifo}/search/end_time"] = np.reshape(
                        searched, (-1, 2)
                    ).T
    target.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(target) as partial:
        partial.write_bytes(image.getbuffer())
