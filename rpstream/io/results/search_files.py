"""The files in the directory of an archive search."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from rpstream.errors import InputError
from rpstream.io.atomic import atomic_path
from rpstream.io.text import read_text

RESULTS, REPORT, COINCS, MANIFEST = "results.h5", "report.html", "coincs", "search.json"
CATALOGUES = "catalogue.h5", "catalogue.csv"

_JobName = Annotated[str, Field(pattern=r"^[\w-]+\.h5$")]


class Manifest(BaseModel):
    """Which files of jobs/ the results were made from. Times are GPS nanoseconds."""

    version: Literal[1] = 1
    bank: str
    jobs: dict[str, list[_JobName]]
    injected_jobs: dict[str, list[_JobName]]
    searched: dict[str, list[tuple[int, int]]]  # after the vetoes
    signals: list[tuple[int, int]]  # what was taken out of the background


def write_manifest(directory: Path, manifest: Manifest) -> None:
    with atomic_path(directory / MANIFEST) as partial:
        partial.write_text(manifest.model_dump_json() + "\n")


def read_manifest(directory: Path) -> Manifest:
    if not (path := directory / MANIFEST).is_file():
        raise InputError(f"{directory}: no finished search: it has no {MANIFEST}")
    try:
        return Manifest.model_validate_json(read_text(path))
    except ValidationError as failure:
        error = failure.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, error['loc'])) or 'it is damaged'}: {error['msg']}") from None
