"""Open data, from a loopback imitation of the parts of GWOSC's API that the gwosc package calls."""

import json
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from urllib.parse import parse_qsl, urlsplit

import h5py
import numpy as np
import pytest
from gwosc.api.v2 import JSON_CACHE

from rpstream.errors import InputError
from rpstream.io.strain import download, open_strain
from rpstream.io.strain.open_data import fetch_open_data

START, IFOS = 1126259447, ["H1", "L1"]


class Gwosc(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        ifo = dict(parse_qsl(url.query)).get("detector", "")
        files = [
            {"download_url": f"{self.server.url}/{ifo[0]}-{ifo}_GWOSC_4KHZ_R1-{START}-{length}.hdf5"}
            for length in ([4096, 32] if ifo in IFOS else [])
        ]
        pages = {
            "event-versions": [],
            "event-versions/GW150914/strain-files": files,
            "runs": [
                {"name": name, "detectors": IFOS, "gps_start": start, "gps_end": start + 99}
                for name, start in [("O1", START), ("O1_again", START), ("O2", START + 1000)]
            ],
            "runs/O1_again/strain-files": [
                {"hdf5_url": file["download_url"].replace("R1", "R2")} for file in files[1:]
            ],
            "runs/O2/strain-files": [
                {"hdf5_url": file["download_url"].replace(str(START), str(START + 1000))} for file in files[1:]
            ],
            "runs/O1/strain-files": [{"hdf5_url": file["download_url"]} for file in files[1:]],
        }
        answers = {path: {"num_pages": 1, "next": None, "results": rows} for path, rows in pages.items()}
        answers["event-versions/GW150914"] = {"gps": START + 15.4, "detectors": IFOS, "run": "O1"}
        if url.path.endswith("-32.hdf5"):
            self.server.downloads += 1
            body = (self.server.folder / url.path[3:5]).read_bytes()
            first = int(self.headers.get("Range", "bytes=0-")[6:-1]) * self.server.resumes
            self.server.firsts.append(first)
            if self.server.errors:
                self.send_error(self.server.errors.pop())
                return
            rest = body[first:]
            self.answer(rest[: self.server.cut], self.server.states_length and len(rest), first)
        elif answer := answers.get(url.path.removeprefix("/api/v2/")):
            self.answer(json.dumps(answer).encode())
        else:
            self.send_error(404)

    def answer(self, body, length=None, first=0):
        self.send_response(206 if first else 200)
        if first:
            self.send_header("Content-Range", f"bytes {first}-*/*")
        if length:
            self.send_header("Content-Length", length)
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def server(tmp_path, monkeypatch):
    for ifo in IFOS:
        with h5py.File(tmp_path / ifo, "w") as file:
            file["strain/Strain"], file["meta/Detector"] = np.full(32 * 4096, 1e-21), ifo
            file["strain/Strain"].attrs.update(Xstart=START, Xspacing=1 / 4096)
    with HTTPServer(("127.0.0.1", 0), Gwosc) as server:
        server.url, server.folder = f"http://127.0.0.1:{server.server_port}", tmp_path
        server.downloads, server.cut, server.states_length = 0, None, True
        server.resumes, server.errors, server.firsts = True, [], []
        monkeypatch.setattr(download, "PAUSES", (0, 0))
        monkeypatch.setenv("RPSTREAM_GWOSC_HOST", server.url)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        JSON_CACHE.clear()
        Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_an_event_is_downloaded_once_for_each_detector(server):
    paths = fetch_open_data("GW150914", [], None, None)
    assert [archive.ifo for archive in open_strain(paths)] == IFOS
    assert fetch_open_data("GW150914", ["L1"], None, None) == paths[1:]
    assert server.downloads == 2


@pytest.mark.parametrize("seconds", [8, 64])
def test_a_span_gives_the_files_that_cover_all_or_part_of_it(server, seconds):
    paths = fetch_open_data("time", [], START * 10**9, (START + seconds) * 10**9)
    assert [path.name[2:4] for path in paths] == IFOS


def test_a_span_that_crosses_two_runs_gives_the_files_of_both_once(server):
    paths = fetch_open_data("time", ["H1"], START * 10**9, (START + 1010) * 10**9)
    assert [int(path.name.split("-")[2]) for path in paths] == [START, START + 1000]


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (("GW000000", [], None, None), "no such event"),
        (("GW150914", ["V1"], None, None), "no V1 data"),
        (("time", [], 10**18, 10**18 + 10**9), "no open data"),
        (("time", [], None, None), "--start"),
    ],
)
def test_what_does_not_exist_is_refused(server, request_, cause):
    with pytest.raises(InputError, match=cause):
        fetch_open_data(*request_)


@pytest.mark.parametrize("states_length", [True, False])
def test_a_download_that_is_cut_again_and_again_goes_on_where_it_stopped(server, states_length):
    server.cut, server.states_length, server.errors = 2**18, states_length, [503]
    (path,) = fetch_open_data("GW150914", ["H1"], None, None)
    assert path.read_bytes() == (server.folder / "H1").read_bytes()
    assert server.firsts == [0, *range(0, path.stat().st_size, 2**18)]


def test_a_download_that_fails_is_never_used_and_the_next_run_goes_on(server):
    server.cut, server.resumes = 2**18, False
    with pytest.raises(InputError, match="cannot download"):
        fetch_open_data("GW150914", ["H1"], None, None)
    assert not list((server.folder / "cache").rglob("*.hdf5"))
    server.cut, server.resumes, server.errors = None, True, [404]
    with pytest.raises(InputError, match="HTTP status 404"):
        fetch_open_data("GW150914", ["H1"], None, None)
    (path,) = fetch_open_data("GW150914", ["H1"], None, None)
    assert (server.firsts[-1], path.read_bytes()) == (2**18, (server.folder / "H1").read_bytes())


def test_an_unreachable_host_is_named(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match=f"{server.url} cannot be reached"):
        fetch_open_data("GW150914", [], None, None)
