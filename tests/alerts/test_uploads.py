"""`rpstream alert` and GraceDB's own client, against a stand-in server on loopback."""

import json
import os
import random
import subprocess
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest
from ligo.skymap import io as skymap_io
from ligo.skymap.io import events
from support import CURVE, RPSTREAM, at, rpstream
from testbed.gracedb_stand_in import StandIn
from testbed.harness import write_frames

from rpstream.io.results.journal import Journal
from rpstream.stream.publisher import Publisher
from rpstream.stream.security import Security

# A request for any other host would go to a proxy on a closed port of this one.
ONLY_LOOPBACK = {
    **dict.fromkeys(("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"), "http://127.0.0.1:1"),
    **dict.fromkeys(("no_proxy", "NO_PROXY"), "127.0.0.1"),
}


class Scene:
    def __init__(self, folder, candidate, stack):
        self.folder, self.candidate, self.stack, self.count = folder, candidate, stack, 0
        self.server, self.log = stack.enter_context(closing(StandIn())), folder / "log"
        self.publisher = Publisher(f"ipc://{folder}/socket", stack.enter_context(closing(Journal(None))), Security())
        stack.callback(self.publisher.close, "finished")
        self.log.touch()
        stack.callback(lambda: print(self.log.read_text()))

    def run(self, *arguments):
        with self.log.open("a") as log:
            command = [*RPSTREAM, *map(str, arguments)]
            self.process = subprocess.Popen(
                command, cwd=self.folder, stdout=log, stderr=log, env=os.environ | ONLY_LOOPBACK
            )
        self.stack.callback(self.process.wait)
        self.stack.callback(self.process.kill)

    def alert(self, *flags, upload=True):
        server = ["--server", self.server.url, "--gracedb-pipeline", "pycbc", "--no-sky-maps"] * upload
        self.run("alert", "ipc://socket", *server, *flags)

    def publish(self, **fields):
        """They differ only in SNR, as a candidate and one that betters it may."""
        self.count += 1
        self.publisher.publish(self.candidate | {"id": f"c{self.count}", "snr": 10.0 + self.count} | fields)

    def until(self, condition, stop_ns=0):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            self.publisher.publish({"type": "status", "stop_ns": stop_ns})
            self.publisher.serve(0.05)

    def has_sent(self, count):
        return lambda: len(list(self.folder.glob("**/sent-snr.png.mark"))) >= count

    @property
    def snrs(self):
        return sorted(event["public"]["extra_attributes"]["CoincInspiral"]["snr"] for event in self.server.events)


@pytest.fixture
def scene(tmp_path, candidate):
    with ExitStack() as stack:
        yield Scene(tmp_path, candidate, stack)


def test_an_alert_has_what_the_alert_system_needs(scene, candidate):
    scene.server.start().warnings.append("a column is missing")
    scene.publish()
    scene.publish(lead=8.0, flags=["injection"])
    scene.publish(far=1e-3)
    scene.publish(far=1e-3, replaces="c1")
    scene.publish(id="../elsewhere")
    scene.publish(end_time=candidate["end_time"] - 4000)
    scene.alert()
    scene.until(scene.has_sent(3), at(30))
    assert scene.snrs == [11, 12, 14] and not (scene.folder / "elsewhere").exists()
    assert all(
        text in scene.log.read_text() for text in ("warns: a column is missing", "over 3600 s old", "cannot name")
    )
    usual, early, _ = sorted(
        scene.server.events, key=lambda one: one["public"]["extra_attributes"]["CoincInspiral"]["snr"]
    )
    assert (usual["public"]["group"], usual["public"]["search"], usual["labels"]) == (
        "Test",
        "AllSky",
        ["PASTRO_READY"],
    )
    assert (early["public"]["search"], early["labels"]) == ("EarlyWarning", ["EARLY_WARNING", "INJ", "PASTRO_READY"])
    files = dict(usual["files"])
    assert list(files) == ["coinc.xml", "pycbc.p_astro.json", "snr.png"] and files["snr.png"][1:4] == b"PNG"
    assert json.loads(files["pycbc.p_astro.json"]) == candidate["p_astro"]
    (path := scene.folder / "uploaded.xml").write_bytes(files["coinc.xml"])
    (event,) = events.open(str(path), str(path)).values()
    for single in event.singles:
        assert single.snr == pytest.approx(candidate["detectors"][single.detector]["snr"], 1e-5)
        assert single.psd.data.data[round(100 - single.psd.f0)] == pytest.approx(CURVE.at(100), 0.01)


def test_each_is_there_once_whatever_the_server_does(scene):
    for _ in range(5):
        scene.publish()
    scene.server.faults += ["error", 2.0, "drop", "busy"]
    scene.server.log_faults += ["error", "busy", "drop"]
    scene.alert("--timeout", 1.5)
    scene.until(lambda: "cannot be reached" in scene.log.read_text())
    scene.server.start()
    scene.until(scene.has_sent(5))
    assert scene.snrs == [11, 12, 13, 14, 15]
    assert all((len(event["files"]), event["labels"]) == (3, ["PASTRO_READY"]) for event in scene.server.events)


def test_each_is_there_once_however_often_the_program_is_killed(scene):
    rng = random.Random(0)
    scene.server.start().faults += [0.2] * 6
    for _ in range(3):
        waiting = len(scene.server.faults)
        scene.publish(), scene.publish()
        scene.alert("--timeout", 1)
        scene.until(lambda waiting=waiting: len(scene.server.faults) < waiting or not waiting)
        time.sleep(rng.uniform(0, 0.3))
        scene.process.kill(), scene.process.wait()
    scene.alert("--timeout", 1)
    scene.until(scene.has_sent(6))
    assert scene.snrs == [11, 12, 13, 14, 15, 16] and all(len(event["files"]) == 3 for event in scene.server.events)


def test_bad_settings_are_named(scene):
    scene.server.start(), scene.publish(), scene.alert("--gracedb-pipeline", "rpstream")
    scene.until(lambda: scene.process.poll() is not None)
    assert scene.process.returncode == 1 and "has no pipeline rpstream; it has gstlal, pycbc" in scene.log.read_text()
    assert "pipeline" in rpstream("alert", "ipc://x", "--server", scene.server.url, check=False).stderr


def test_without_a_server_the_sky_map_is_made_and_nothing_is_ever_sent(scene):
    scene.publish(), scene.alert(upload=False)
    folder = scene.folder / "rpstream-alerts" / "c1"
    scene.until(lambda: (folder / "bayestar.png").exists() or "no sky map" in scene.log.read_text())
    sky_map = skymap_io.read_sky_map(str(folder / "bayestar.multiorder.fits"), moc=True)
    assert 200 < sky_map.meta["distmean"] < 5000 and np.isfinite(sky_map["PROBDENSITY"]).all()
    scene.process.kill(), scene.process.wait()
    scene.server.start(), scene.publish(), scene.alert()
    scene.until(scene.has_sent(1))
    assert scene.snrs == [12]


def test_a_pipeline_file_starts_it_and_shows_its_alarms(scene, heavy_file, strain):
    lines = [f'alerts = {{ server = "{scene.server.url}", pipeline = "gstlal", max_far = 1, sky_maps = false }}']
    for ifo in "H1", "L1":
        write_frames(scene.folder / ifo, strain(ifo), 0, 24)
        lines.append(f'detectors.{ifo}.source = {{ frames = "{ifo}", channel = "{ifo}:GDS-CALIB_STRAIN" }}')
    (scene.folder / "network.toml").write_text("\n".join(lines))
    scene.run("run", "network.toml", "--factors", heavy_file, "--psd", CURVE.origin)
    scene.until(lambda: "ALARM: alerts are waiting for" in scene.log.read_text())
    scene.server.start()
    estimated = {"em_bright.json", "rpstream.multiorder.fits", "rpstream.posterior_samples.hdf5"}
    scene.until(lambda: any(estimated <= dict(event["files"]).keys() for event in scene.server.events))
    scene.process.terminate()
    assert scene.process.wait(60) == 0 and b'"GDS-CALIB_STRAIN"' in scene.server.events[0]["files"][0][1]
