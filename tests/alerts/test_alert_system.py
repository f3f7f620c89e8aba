"""What the real alert system needs of an upload, and what it must never be given."""

import io
import json
import math
import os
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st
from igwn_ligolw import lsctables, utils
from testbed.alerting import moved_to

from rpstream.alerts.origin import as_replayed
from rpstream.io.results.coinc_file import write_coinc
from rpstream.messages import merger_ns
from rpstream.times import gps_now

LONG_AGO = 1e9, 1e9  # a file's times


def singles(contents):
    return lsctables.SnglInspiralTable.get_table(utils.load_fileobj(io.BytesIO(contents)))


def test_only_a_live_candidate_can_be_published(alerting, live, candidate):
    time_ns = merger_ns(live)
    sent = {
        "live": live,
        "replay": as_replayed(live, [time_ns + 2 * 10**9]),
        "injection": as_replayed(live, [0, time_ns - 10**8]),
        "predicted": as_replayed(live | {"lead": 30.0}, [time_ns + 2 * 10**9]),
        "hardware": live | {"flags": ["injection"]},
        "played": candidate,
        "future": moved_to(live, gps_now() + 86400),
    }
    alerting.present = candidate["end_time"]
    for name, message in sent.items():
        alerting.publisher.publish(message | {"id": name})
    alerting.start()
    events = {name: alerting.event(name) for name in sent}
    assert {name for name, event in events.items() if not event["public"]["offline"]} == {"live", "hardware"}
    assert {name for name, event in events.items() if "INJ" in event["labels"]} == {
        "injection",
        "predicted",
        "hardware",
    }


def test_an_upload_has_no_spin_in_the_plane_and_no_kagra(alerting, live):
    hanford, livingston = live["detectors"].values()
    kagra = hanford | {"snr": 30.0, "end_time_ns": 1}
    three = {"ifos": ["H1", "K1", "L1"], "observing": ["H1", "K1", "L1"], "snr": 35.0, "end_time_ns": 1}
    precessing = live | three | {"spin1x": 0.6, "spin2y": 0.2, "detectors": live["detectors"] | {"K1": kagra}}
    alone = live | {"id": "alone", "ifos": ["K1"], "detectors": {"H1": hanford | {"triggered": False}, "K1": kagra}}
    alerting.publisher.publish(precessing)
    alerting.publisher.publish(alone)
    alerting.server.faults.append("drop")  # The copy must be known by what was sent, and not by the candidate.
    alerting.start()
    event = alerting.event("live")
    rows = singles(event["files"][0][1])
    assert [(row.ifo, row.spin1x, row.spin2y) for row in rows] == [("H1", 0, 0), ("L1", 0, 0)]
    assert event["public"]["instruments"] == "H1,L1"
    assert event["public"]["gpstime"] == pytest.approx(merger_ns(live) / 1e9, abs=1e-5)
    snr = event["public"]["extra_attributes"]["CoincInspiral"]["snr"]
    assert snr == pytest.approx(math.hypot(hanford["snr"], livingston["snr"]))
    assert alerting.event("alone")["public"]["instruments"] == "K1" and len(alerting.server.events) == 2

    alerting.publisher.publish(precessing | {"id": "kept"})
    alerting.start(omit_ifos="")
    assert alerting.event("kept")["public"]["instruments"] == "H1,K1,L1"


def test_the_trials_factor_counts_in_the_threshold_and_the_upload(alerting, live):
    alerting.publisher.publish(live | {"id": "common", "far": 3e-6})
    alerting.publisher.publish(live)
    alerting.server.faults.append("error")
    alerting.start(trials_factor=4, max_far=1e-5)
    assert alerting.event("live")["public"]["far"] == pytest.approx(4e-6)
    assert len(alerting.server.events) == 1 and not (alerting.outbox / "common").exists()


def test_a_mock_event_is_not_doubled_and_its_early_warning_stays_mock(alerting, live):
    alerting.publisher.publish(live | {"lead": 10.0})
    alerting.server.faults.append("error")
    alerting.start(search="MDC")
    event = alerting.event("live")
    assert (event["public"]["search"], event["labels"]) == ("MDC", ["EARLY_WARNING", "PASTRO_READY"])
    assert len(alerting.server.events) == 1


def test_a_refusal_is_an_alarm_and_is_tried_again_for_a_time(alerting, live):
    alerting.server.disabled.add("pycbc")
    alerting.publisher.publish(live)
    alerting.publisher.publish(live | {"id": "hopeless", "snr": 9.0})
    alerting.start()
    first_refusal = alerting.outbox / "hopeless" / "first-refused.mark"
    alerting.until(lambda: first_refusal.exists() and any("pipeline is disabled" in one for one in alerting.alarms))
    os.utime(first_refusal, LONG_AGO)
    alerting.until(lambda: any("hopeless was given up" in one for one in alerting.alarms))
    alerting.server.disabled.clear()
    assert alerting.server.events == [alerting.event("live")]


def test_a_pipeline_that_is_only_registered_is_an_alarm(alerting, live, caplog):
    alerting.publisher.publish(live)
    alerting.start(pipeline="newcomer")
    alerting.until(lambda: any("did not read the coinc file of G1" in one for one in alerting.alarms))
    assert "and not on newcomer" in caplog.text


def test_a_candidate_from_before_a_long_downtime_gets_no_alert(alerting, live, caplog):
    alerting.present = gps_now() - 86400  # The search has not moved since.
    alerting.publisher.publish(moved_to(live, alerting.present) | {"id": "stale"})
    alerting.publisher.publish(moved_to(live, gps_now() - 60))
    alerting.restart_search()
    alerting.start()
    assert alerting.server.events == [alerting.event("live")] and "'stale' gets no alert" in caplog.text


def test_a_restart_opens_no_finished_entry(alerting, live, caplog):
    alerting.publisher.publish(live)
    alerting.start()
    alerting.until_sent("snr.png", "live")
    unsent = shutil.ignore_patterns("sent-snr.png.mark")
    shutil.copytree(alerting.outbox / "live", alerting.outbox / "unfinished", ignore=unsent)
    for path in alerting.outbox.glob("*/candidate.json"):
        path.write_text("{")
    alerting.publisher.publish(live | {"id": "next"})
    alerting.start()
    alerting.event("next")
    assert "unfinished/candidate.json: it is damaged" in caplog.text and "live/candidate.json" not in caplog.text


@pytest.mark.parametrize(
    "damage",
    [{}, {"journal": "another"}, {"numbers": {"candidate": 9, "estimate": 0}}, {"numbers": None}, {"version": 2}],
    ids=str,
)
def test_a_restart_reads_the_journal_again_only_if_its_bookmark_is_no_good(alerting, live, damage):
    alerting.publisher.publish(live | {"id": "common", "far": 1e-3})
    alerting.start()
    bookmark = alerting.outbox / "bookmark.json"
    alerting.until(bookmark.exists)
    bookmark.write_text(json.dumps(json.loads(bookmark.read_text()) | damage))
    alerting.publisher.publish(live)
    alerting.start(max_far=1)
    alerting.event("live")
    assert (alerting.outbox / "common").exists() == bool(damage)


def test_the_cap_outlasts_a_restart_and_a_backlog_gets_half_of_it(alerting, live):
    alerting.server.disabled.add("pycbc")
    for number in range(3):
        alerting.publisher.publish(live | {"id": f"old{number}", "snr": 9.0 + number})
    alerting.start()
    alerting.until((alerting.outbox / "old2").exists)
    for path in alerting.outbox.glob("*/candidate.json"):
        os.utime(path, LONG_AGO)
    alerting.start(max_per_minute=2)
    alerting.server.disabled.clear()
    alerting.until(lambda: "alerts are waiting: the cap is 2 a minute" in alerting.alarms)
    alerting.publisher.publish(live)
    assert [alerting.event("live")] == alerting.server.events[1:]

    alerting.publisher.publish(live | {"id": "next"})
    alerting.start(max_per_minute=2)
    alerting.alarms.clear()
    alerting.until(lambda: alerting.alarms and (alerting.outbox / "next").exists())
    assert len(alerting.server.events) == 2


@given(name=st.text(st.sampled_from('A-_ \0\1\n\x1b\x7f"\\<&,é\udc80\uffff'), max_size=150))
def test_no_channel_name_makes_a_coinc_file_unreadable(candidate, tmp_path_factory, name):
    path, hanford = tmp_path_factory.mktemp("coinc") / "coinc.xml", candidate["detectors"]["H1"]
    write_coinc(path, candidate | {"detectors": {"H1": hanford | {"channel": f"H1:{name}", "asd": None}}})
    (row,) = singles(path.read_bytes())
    assert (row.channel or "") == name[:100].translate(dict.fromkeys(map(ord, "\0\1\n\x1b\x7f\udc80\uffff"), "?"))
