"""A candidate's estimate follows it into GraceDB."""

import json
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from ligo.skymap import io

from rpstream.alerts import pictures

PROPERTIES = {"HasNS": 0.75, "HasRemnant": 0.5, "HasMassGap": 0.125}
FILES = "em_bright.json", "rpstream.multiorder.fits", "rpstream.posterior_samples.hdf5", "rpstream.estimate.json"


@pytest.fixture(scope="module")
def estimate(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("coincs"), np.random.default_rng(0)
    with h5py.File(samples := folder / "live.samples.h5", "w") as file:
        file.attrs.update(format="rpstream-samples", version=1)
        for name in "chirp_mass", "mass_ratio", "chi_eff", "distance", "inclination":
            file[f"samples/{name}"] = rng.normal(size=300)
    sky = Table({"UNIQ": np.arange(4, 16), "PROBDENSITY": np.full(12, 1 / (4 * np.pi))})
    io.write_sky_map(str(sky_map := folder / "live.multiorder.fits"), sky, distmean=100.0, diststd=10.0)
    files = {"sky_map_file": str(sky_map), "samples_file": str(samples)}
    return {"type": "estimate", "candidate": "live", "warnings": ["too few samples"], **PROPERTIES, **files}


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(pictures, "draw_estimate", lambda *_: (None, None))


def names(event):
    return Counter(name for name, _ in event["files"])


def test_each_file_and_picture_is_uploaded_once_whatever_happens(alerting, live, estimate):
    alerting.publisher.publish(live)
    alerting.start()
    alerting.until_sent("snr.png", "live")
    alerting.event("live")["files"].append(("em_bright.json", b"gwcelery's own"))
    alerting.server.log_faults += ["error", "drop", "busy", "refuse"]
    alerting.publisher.publish(estimate)
    alerting.publisher.publish(estimate | {"HasNS": 0.0})
    uploaded = *FILES, "rpstream.png", "rpstream.corner.png"
    for name in uploaded:
        alerting.until_sent(name, "live")
    for mark in (alerting.outbox / "live").glob("sent-*"):  # As if it had been killed just after each upload.
        mark.unlink()
    (alerting.outbox / "bookmark.json").unlink()
    alerting.start()
    for name in uploaded:
        alerting.until_sent(name, "live")

    (event,) = alerting.server.events
    assert names(event) == Counter([*uploaded, "em_bright.json", "coinc.xml", "pycbc.p_astro.json", "snr.png"])
    latest = dict(event["files"])
    assert json.loads(latest["em_bright.json"]) == PROPERTIES
    for name, field in zip(FILES[1:3], ("sky_map_file", "samples_file"), strict=True):
        assert latest[name] == Path(estimate[field]).read_bytes()
    assert latest["rpstream.png"][1:4] == latest["rpstream.corner.png"][1:4] == b"PNG"
    summary = json.loads(latest["rpstream.estimate.json"])
    assert summary["warnings"] == ["too few samples"] and "samples_file" not in summary


def test_an_estimate_may_come_before_its_candidate(alerting, live, estimate, undrawn):
    alerting.publisher.publish(estimate | {"candidate": "common"})
    alerting.publisher.publish(estimate)
    alerting.publisher.publish(live | {"id": "common", "far": 1e-3})
    alerting.publisher.publish(live)
    alerting.start()
    for name in FILES:
        alerting.until_sent(name, "live")
    assert alerting.server.events == [alerting.event("live")] and set(FILES) < set(names(alerting.event("live")))


def test_a_bad_estimate_is_said_and_no_other_file_is_sent(alerting, live, estimate, undrawn, tmp_path, caplog):
    (tmp_path / "notes.txt").write_text("not a sky map")
    alerting.publisher.publish(live)
    alerting.start()
    alerting.event("live")
    alerting.publisher.publish(estimate | {"HasNS": float("nan")})
    alerting.publisher.publish(estimate | {"sky_map_file": str(tmp_path / "notes.txt"), "samples_file": "gone.h5"})
    for name in "em_bright.json", "rpstream.estimate.json":
        alerting.until_sent(name, "live")
    assert not {path.name for path in (alerting.outbox / "live").iterdir()} & set(FILES[1:3])
    assert all(text in caplog.text for text in ("must be from 0 to 1", "another kind", "no such file on this host"))
