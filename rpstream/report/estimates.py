"""The corner plot and the map of a candidate's estimate."""

import base64
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rpstream.errors import InputError
from rpstream.io.results.estimate_files import draw_estimate
from rpstream.io.text import one_line
from rpstream.report.messages import Estimate


@dataclass
class PosteriorPictures:
    pictures: dict[str, str] = field(default_factory=dict)  # PNG in Base64, by caption
    notes: list[str] = field(default_factory=list)  # why any is lacking


def posterior_pictures(estimate: Estimate, folders: Sequence[Path]) -> PosteriorPictures:
    """A file is sought in `folders` first, since a run's directory may have been moved or copied."""
    shown = PosteriorPictures()
    if not estimate.samples_file:
        shown.notes.append("There are no pictures, as no files were kept. A replay keeps them with --coincs.")
    for number, (caption, name) in enumerate([("Posterior", estimate.samples_file), ("Sky", estimate.sky_map_file)]):
        if not name:
            continue
        try:
            path = _found(Path(name), folders)
            with warnings.catch_warnings(action="ignore"):  # ligo.skymap's imports warn of their own age.
                picture = (draw_estimate(None, path) if number else draw_estimate(path, None))[number]
        except (InputError, OSError, LookupError, ValueError) as error:  # The rest of the page is still wanted.
            shown.notes.append(f"A picture is missing: {one_line(error)}")
            continue
        if picture:
            shown.pictures[caption] = base64.b64encode(picture).decode()
        else:
            shown.notes.append("To draw the map, install rpstream with its `skymap` extra.")
    return shown


def _found(path: Path, folders: Sequence[Path]) -> Path:
    for place in (*(folder / path.name for folder in folders), path):
        if place.is_file():
            return place
    raise InputError(f"{path}: there is no such file")
