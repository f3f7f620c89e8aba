import re

import h5py
import numpy as np
import pytest
from support import CURVE, START, at, noise, rpstream, search

from rpstream.errors import InputError
from rpstream.io.results.trigger_file import trigger_writer
from rpstream.report.close_ups import q_scan
from rpstream.report.page import write_report
from rpstream.report.summary import Summary
from rpstream.report.thinning import Points, Spans

MARKUP = "<script>$\\bad{$"


@pytest.fixture(scope="module")
def messages(heavy):
    return search(heavy, noise(12), CURVE).messages


def write(path, factors, messages):
    path.parent.mkdir(parents=True, exist_ok=True)
    with trigger_writer(path, factors) as writer:
        for message in messages:
            writer.add(message)
    return path


def test_gw150914_is_shown_as_a_chirp_in_both_detectors(data, heavy_file, tmp_path):
    strain = data.glob("strain/*LOSC_4_V2-1126259446-32.hdf5")
    rpstream("replay", *strain, "--factors", heavy_file, "-o", triggers := tmp_path / "t.h5")
    write_report([triggers], tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "Candidate at 1126259462.4" in page and page.count("Normalized energy") >= 2
    assert all(target.startswith(("#", "data:")) for target in re.findall(r'(?:href="|src="|url\()(.{5})', page))
    run = Summary([triggers])
    for ifo in ("H1", "L1"):
        scan = q_scan(run, ifo, run.candidates.items[0])
        time, frequency = np.unravel_index(scan.energy.argmax(), scan.energy.shape)
        assert abs(scan.times[time]) < 0.04 and 80 < scan.frequencies[frequency] < 220


def test_text_stays_text_and_empty_sections_say_so(heavy, messages, tmp_path):
    status = messages[-1] | {"alarms": [MARKUP], "gaps": [[at(1), at(2), MARKUP]]}
    injection = {"type": "injection", "end_time": START + 5, "end_time_ns": 0, "mass1": 9, "mass2": 8, "found": False}
    injection |= {"distance": None, "optimal_snr": 4.0, "searched": True, "recovered_snr": None}
    rpstream("report", write(tmp_path / "t.h5", heavy, [*messages, status, injection]), "-o", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page and page.count("&lt;script&gt;") == 2
    assert all(line in page for line in ("no candidates", "no lag", "0 found, 1 missed"))


def test_rolling_files_add_up_to_the_whole_run(heavy, messages, tmp_path):
    cut = [row for row, message in enumerate(messages) if message["type"] == "status"][5] + 1
    for number, part in enumerate([messages[:cut], messages[cut:]]):
        write(tmp_path / "daemon" / "triggers" / "14000" / f"H1-RPSTREAM-{number}-6.h5", heavy, part)
    rolled, whole = Summary([tmp_path / "daemon"]), Summary([write(tmp_path / "t.h5", heavy, messages)])
    assert rolled.detectors["H1"].triggers == whole.detectors["H1"].triggers > 0
    strain = [run.whitened("H1", START + 3, START + 10) for run in (rolled, whole)]
    assert np.array_equal(*strain)


def test_an_empty_file_gives_a_page_and_other_files_a_refusal(heavy, heavy_file, tmp_path):
    write_report([empty := write(tmp_path / "t.h5", heavy, [])], tmp_path / "r.html")
    assert "There are no triggers" in (tmp_path / "r.html").read_text()
    for given, cause in [(heavy_file, "not an rpstream trigger"), (tmp_path, "no trigger files"), (empty, "an input")]:
        with pytest.raises(InputError, match=cause):
            write_report([given], empty)
    with h5py.File(empty, "r+") as file:
        file.create_dataset("H1/end_time", (10**12,), float, chunks=(1024,))
        file["H1/snr"] = [5.0]
    with pytest.raises(InputError, match="H1/end_time claims more"):
        Summary([empty])


def test_thinning_is_bounded_and_keeps_what_stands_out():
    rng = np.random.default_rng(0)
    points, spans = Points(1 / 64, 0.01, limit=2000), Spans(limit=10)
    points.add(START + 7.0, 30.0)
    for day in range(5):
        points.add(START + 86400 * (day + rng.random(50_000)), 4.5 + rng.exponential(0.2, 50_000))
    kept = points.thinned()
    assert 500 < kept.shape[1] <= 2000 and [START + 7.0, 30.0] in kept.T.tolist()
    for start in [*range(1000), 5000]:
        spans.add(start, start + 0.5)
    assert len(spans.joined()) == 10 and spans.joined()[-1] == (5000, 5000.5)
