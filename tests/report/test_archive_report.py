import re

import numpy as np
import pytest
from igwn_segments import segment, segmentlist
from matplotlib.figure import Figure
from support import START, at
from testbed.archive_results import LENGTH, STARTS, sparse_search
from testbed.candidates import candidate

from rpstream.errors import InputError
from rpstream.io.results.trigger_file import trigger_writer
from rpstream.report import page, plots, significance
from rpstream.report.summary import Summary
from rpstream.report.time_axis import TimeAxis


def write(path, factors, messages):
    with trigger_writer(path, factors) as writer:
        for message in messages:
            writer.add(message)
    return path


@pytest.fixture(scope="module")
def results(heavy, tmp_path_factory):
    return write(tmp_path_factory.mktemp("search") / "results.h5", heavy, sparse_search(60))


def curves(plot, *arguments):
    plot(axes := Figure().subplots(), *arguments)
    return {line.get_label(): np.array(line.get_data()) for line in axes.lines}


def test_the_page_has_every_candidate_and_the_time_really_searched(results, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "ROWS_IN_A_TABLE", 25)
    page.write_report([results], tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text()
    fars = [float(far) for far in re.findall(r">(\S+) Hz<", text)]
    assert len(fars) == 60 and fars == sorted(fars) and "Candidates 51 to 60" in text
    assert "33 min searched in 33 stretches, from 2015-09-14 09:50:29 to 2020-" in text
    assert "1 in 3.2 years with loud events" in text and "10,000 years of time slides" in text
    assert "1500.0 Mpc at a false-alarm rate of 1 in 30 days" in text and "Volume-time, by chirp mass" in text


def test_sparse_times_fill_the_axis(results):
    run = Summary([results])
    places = curves(plots.snr_by_time, run)["H1"][0] / run.time_axis.length
    assert np.count_nonzero(np.histogram(places, 200, (0, 1))[0]) > 170


def test_a_run_that_is_mostly_data_keeps_its_true_times():
    axis = TimeAxis(
        segmentlist([segment(START + 2, START + 400), segment(START + 600, START + 900)]), START, START + 900
    )
    assert axis.places([START + 500.0]) == [500] and axis.label == f"Seconds from GPS {START}"


def test_loud_events_are_left_out_of_one_foreground_and_one_background(results):
    run = Summary([results])
    candidates, seconds = run.candidates.of_kind(single_detector=False), LENGTH * len(STARTS)
    ranks = curves(significance.by_statistic, candidates, run.backgrounds[0])
    assert ranks["foreground, with loud events"][:, 0].tolist() == [280, 1]
    assert ranks["foreground, without"][1, -1] == 59 and ranks["foreground, without"][0, 0] < 20
    statistic, expected = ranks["background, without"]
    np.testing.assert_allclose(expected, seconds * np.exp(-statistic))
    assert ranks["background, with loud events"][0].max() > 100 > statistic.max()
    rates = curves(significance.by_rate, candidates, seconds)
    assert rates["with loud events"][0, 0] == pytest.approx(1e8) and rates["without"][0, 0] < 1e5


def test_a_replaced_candidate_is_gone_whichever_comes_first(heavy, tmp_path):
    early = candidate(at(5), 1e-5)
    late = candidate(at(5.001), 1e-4, replaces=early["id"])
    for messages in [early, late, late], [late, early]:
        run = Summary([write(tmp_path / "t.h5", heavy, messages)])
        assert [one.id for one in (*run.candidates.items, *run.candidates.best.items)] == [late["id"]] * 2


def test_a_ragged_background_is_refused(heavy, tmp_path):
    background = {
        "type": "background",
        "seconds": 1,
        "slide_seconds": 1,
        "statistic": [1],
        "far": [],
        "far_inclusive": [],
    }
    with pytest.raises(InputError, match="differ in length"):
        Summary([write(tmp_path / "t.h5", heavy, [background])])
