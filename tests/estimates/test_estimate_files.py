import io
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

from rpstream.errors import InputError
from rpstream.io.results import estimate_files
from rpstream.io.results.estimate_files import draw_estimate, read_samples, write_estimate


def test_ligo_skymap_reads_the_map_and_both_files_are_drawn(posterior, tmp_path):
    skymap_io = pytest.importorskip("ligo.skymap.io")
    from ligo.skymap import distance, moc, postprocess

    message = write_estimate(tmp_path, posterior)
    files = Path(message["samples_file"]), Path(message["sky_map_file"])
    assert sorted(files) == sorted(tmp_path.iterdir())
    np.testing.assert_equal(read_samples(files[0]), posterior.samples)

    sky_map = skymap_io.read_sky_map(files[1], moc=True)
    (area,) = postprocess.crossmatch(sky_map[["UNIQ", "PROBDENSITY"]], contours=[0.9]).contour_areas
    assert area == pytest.approx(message["sky_area"], rel=0.01)
    probabilities = sky_map["PROBDENSITY"] * moc.uniq2pixarea(sky_map["UNIQ"])
    layers = (np.asarray(sky_map[name]) for name in ("DISTMU", "DISTSIGMA", "DISTNORM"))
    median = distance.marginal_ppf(0.5, np.asarray(probabilities), *layers)
    assert median == pytest.approx(message["distance"][1], rel=0.06)
    assert sky_map.meta["instruments"] == {"H1", "L1", "V1"} and sky_map.meta["objid"] == message["candidate"]

    for picture in draw_estimate(*files):
        assert imread(io.BytesIO(picture)).std() > 0.05
    files[1].write_bytes(b"not FITS")
    with pytest.raises(InputError, match="cannot read it as a sky map"):
        draw_estimate(None, files[1])


def test_without_ligo_skymap_the_samples_come_and_the_missing_map_is_said(posterior, tmp_path, monkeypatch):
    monkeypatch.setattr(estimate_files, "has_ligo_skymap", lambda: False)
    message = write_estimate(tmp_path, posterior)
    assert message["sky_map_file"] is None and "`skymap` extra" in message["warnings"][-1]
    assert message["sky_area"] == posterior.sky_map.area(0.9)
    assert draw_estimate(None, tmp_path / "map.fits") == (None, None)
    with h5py.File(message["samples_file"], "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(InputError, match="version 2"):
        read_samples(Path(message["samples_file"]))


def test_a_folder_that_has_gone_costs_only_the_files(posterior, tmp_path):
    message = write_estimate(tmp_path / "gone", posterior)
    assert message["samples_file"] is None and message["warnings"][-1].startswith("a file was not saved")
    assert message["distance"] == posterior.message()["distance"]
