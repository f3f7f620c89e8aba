"""A posterior as files beside its candidate's coinc file: the samples in HDF5, and a multi-order FITS map."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rpstream.errors import InputError
from rpstream.estimates.posterior import Posterior, Samples
from rpstream.io.atomic import atomic_path
from rpstream.io.hdf import open_versioned, stamp_version
from rpstream.io.text import one_line
from rpstream.messages import Estimate
from rpstream.times import NS_PER_SECOND

SAMPLES_SUFFIX, SKY_MAP_SUFFIX = ".samples.h5", ".multiorder.fits"

_FORMAT, _VERSION = "rpstream-samples", 1


def has_ligo_skymap() -> bool:
    return bool(find_spec("ligo") and find_spec("ligo.skymap"))


def prepare_to_write() -> None:
    """Import what the first map would otherwise wait a second or two for."""
    with suppress(ImportError):
        import_module("ligo.skymap.distance")
        import_module("ligo.skymap.io")


def write_estimate(folder: Path | None, posterior: Posterior) -> Estimate:
    """Returns the message, which names the files that were written and says why any other was not."""
    message = posterior.message()
    if not folder:
        return message
    samples, sky_map = (folder.absolute() / (posterior.candidate + one) for one in (SAMPLES_SUFFIX, SKY_MAP_SUFFIX))
    try:
        _write_samples(samples, posterior)
        message["samples_file"] = str(samples)
        if has_ligo_skymap():
            _write_sky_map(sky_map, posterior)
            message["sky_map_file"] = str(sky_map)
        else:
            message["warnings"].append("there is no sky map file: install rpstream with its `skymap` extra")
    except (InputError, ImportError) as error:
        message["warnings"].append(f"a file was not saved: {one_line(error)}")
    return message


def draw_estimate(samples_file: Path | None, sky_map_file: Path | None) -> tuple[bytes | None, bytes | None]:
    """The corner plot and the map, as PNG. Each is None without its file, and the map is without ligo.skymap too."""
    from rpstream.estimates.pictures import corner_plot, sky_picture  # Matplotlib is slow to import.

    corner = corner_plot(read_samples(samples_file)) if samples_file else None
    with _offline():
        return corner, sky_picture(_read_sky_map(sky_map_file)) if sky_map_file and has_ligo_skymap() else None


def read_samples(path: Path) -> Samples:
    with open_versioned(path, _FORMAT, _VERSION, "a file of posterior samples") as file:
        return {name: np.asarray(column, float) for name, column in file["samples"].items()}


def _read_sky_map(path: Path) -> Any:
    from ligo.skymap import io

    try:
        return io.read_sky_map(str(path), moc=True)
    except (OSError, KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot read it as a sky map: {one_line(error)}") from error


def _write_samples(path: Path, posterior: Posterior) -> None:
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        stamp_version(file, _FORMAT, _VERSION)
        file.attrs.update(candidate=posterior.candidate, effective_samples=posterior.effective_samples)
        for name, column in posterior.samples.items():
            file[f"samples/{name}"] = column


def _write_sky_map(path: Path, posterior: Posterior) -> None:
    from astropy.table import Table
    from ligo.skymap import distance, io

    sky_map = posterior.sky_map
    means, deviations = sky_map.distance_means, sky_map.distance_deviations
    layers = zip(("DISTMU", "DISTSIGMA", "DISTNORM"), distance.moments_to_parameters(means, deviations), strict=True)
    table = Table({"UNIQ": sky_map.uniq, "PROBDENSITY": sky_map.densities, **dict(layers)})
    mean = sky_map.probabilities @ means
    table.meta.update(
        objid=posterior.candidate,
        creator="rpstream",
        vcs_version=f"rpstream {version('rpstream')}",
        instruments=set(posterior.ifos),
        gps_time=posterior.merger_ns / NS_PER_SECOND,
        distmean=mean,
        diststd=np.sqrt(sky_map.probabilities @ (deviations**2 + (means - mean) ** 2)),
    )
    with _offline(), atomic_path(path) as partial, partial.open("wb") as file:
        io.write_sky_map(file, table)


@contextmanager
def _offline() -> Iterator[None]:
    """To write a date, astropy would otherwise fetch a newer table of leap seconds."""
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield
