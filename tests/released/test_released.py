"""What each release wrote still opens, and what it offered is still there. A folder holds each one's files."""

import json
import shutil
import subprocess
import time
import tomllib
from contextlib import closing
from pathlib import Path

import h5py
import msgpack
import numpy as np
import pytest
import surface
import zmq
from live import PATIENCE
from support import RPSTREAM, START, event_time, json_lines, rpstream
from testbed.gracedb_stand_in import StandIn
from testbed.made_up import table

from rpstream import Subscriber
from rpstream.coincidence.background import bins_of
from rpstream.coincidence.network import Network
from rpstream.io.banks import read_bank
from rpstream.io.banks.factor_file import read_factors, write_factors
from rpstream.io.results.journal import Journal
from rpstream.io.results.trigger_file import read_messages
from rpstream.pipeline.loading import load_pipeline
from rpstream.pipeline.network.old_backgrounds import OLD_LEVELS
from rpstream.pipeline.network.saved_background import SavedBackground
from rpstream.report.summary import Summary
from rpstream.stream import wire

HERE = Path(__file__).parent
RELEASES = HERE / "ffd3b5d", HERE / "1b76cc2"


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def offered(part, *releases):
    return {name for release in releases for name in json.loads((release / "surface.json").read_text())[part]}


def missing(part, present, *releases):
    return sorted(offered(part, *releases) - set(present))


def datasets(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


def test_every_command_and_flag_is_still_there():
    assert missing("commands", surface.commands(), *RELEASES) == []


def test_every_python_name_and_argument_is_still_there():
    assert missing("python", surface.python_names(), *RELEASES) == []


def test_every_pipeline_key_still_takes_its_value(release):
    path = release / "every-key.toml"
    loaded, tables = load_pipeline(path, {}), tomllib.loads(path.read_text())
    detectors = {ifo: member.model_dump(mode="json") for ifo, member in loaded.detectors.items()}
    values = loaded.shared.model_dump(mode="json") | {"coincidence": loaded.coincidence.model_dump(mode="json")}
    values["alerts"] = loaded.alerts and loaded.alerts.model_dump(mode="json")
    for key in offered("keys", release):
        given, found = tables, values | {"detectors": detectors}
        for name in key.replace("IFO", "H1").split("."):
            given, found = given[name], found[name]
        assert isinstance(given, dict) or found == given, key


def test_the_bank_and_the_factors_open_whole(release, tmp_path):
    bank, factors = read_bank(release / "bank.hdf"), read_factors(release / "factors.h5")
    columns = bank.columns() | {"template_hash": bank.template_hash}
    for name, column in datasets(release / "bank.hdf").items():
        np.testing.assert_array_equal(columns[name], column.astype(columns[name].dtype))
    write_factors(tmp_path / "again.h5", factors.bank, factors.psd, factors.recipe, factors.groups)
    again = datasets(tmp_path / "again.h5")
    for name, values in datasets(release / "factors.h5").items():
        np.testing.assert_array_equal(again[name], values)


def test_the_trigger_file_opens_whole_and_new_ones_keep_its_layout(release, tmp_path):
    stored, summary = datasets(release / "triggers.h5"), Summary([release / "triggers.h5"])
    assert read_messages(release / "triggers.h5") == [json.loads(line) for line in stored["messages"]]
    assert {ifo: one.triggers for ifo, one in summary.detectors.items()} == {
        ifo: len(stored[f"{ifo}/snr"]) for ifo in surface.IFOS
    }
    assert (summary.events.count, summary.candidates.count) == (2, 1)
    rpstream("report", release / "triggers.h5", "-o", tmp_path / "report.html")

    search = "--factors", release / "factors.h5", "--json"
    background = "--background", release / "network-journal.sqlite"
    printed = rpstream("replay", *surface.TWO_DETECTORS, *search, *background, "-o", tmp_path / "new.h5").stdout
    assert json_lines(printed, "candidate")[0]["snr"] == pytest.approx(summary.candidates.items[0].snr, rel=0.02)
    new = datasets(tmp_path / "new.h5")
    assert {name: new[name].dtype for name in stored} == {name: values.dtype for name, values in stored.items()}
    printed += rpstream("replay", *surface.ONE_DETECTOR, *search).stdout
    assert missing("printed", surface.printed_fields(printed), release) == []


@pytest.mark.parametrize("sender", [0, 1], ids=["daemon", "network"])
def test_a_subscriber_yields_every_recorded_message_whole(release, sender):
    recorded = msgpack.unpackb((release / "wire.msgpack").read_bytes())[sender]
    topics = {frames[0].decode() for frames in recorded} - {"end"}
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        with Subscriber(f"tcp://127.0.0.1:{port}", topics) as subscriber:
            for _ in range(len(topics) + 1):
                socket.recv()
            for frames in recorded:
                socket.send_multipart(frames)
            received = {message["type"]: message for message in subscriber}
    assert received.keys() == topics
    for topic, header, *arrays in recorded[:-1]:
        sent = msgpack.unpackb(header, object_hook=lambda one, arrays=arrays: with_array(one, arrays))
        np.testing.assert_equal(received[topic.decode()] | {"schema": 1}, sent)


def with_array(fields, frames):
    return np.frombuffer(frames[fields["frame"]], fields["dtype"]) if "dtype" in fields else fields


def test_the_first_background_is_migrated_whole(tmp_path):
    release = HERE / "ffd3b5d"
    factors = read_factors(release / "factors.h5")
    path = Path(shutil.copy(release / "network-journal.sqlite", tmp_path))
    with closing(Journal(path)) as journal:
        state = wire.decode(journal.recall("background"))
        tallies = state["background"]["pages"][1]
        tallies["H1"]["counts"] = 1 * np.isclose(OLD_LEVELS, 7 * 9 - 24.5)  # A lone event of SNR 9, as it was ranked.
        journal.remember({"background": wire.encode(state)})
    network = Network(factors, surface.IFOS, 1e-3, 8, 1, 1)
    SavedBackground(network, factors).start_from(path)
    migrated = network.background.pages.histograms
    for name in "H1", "H1L1":
        assert migrated[name].counts.sum() == tallies[name]["counts"].sum()
        assert migrated[name].exposure[-1] == tallies[name]["seconds"] > 0
    tested = network.statistic.tested(table(factors, "H1", 0, 1, [(0.5, 0, 9, 0)], rate=0))
    (today,) = network.statistic.lone(network.statistic.scored(tested, network.background.models["H1"]))
    assert migrated["H1"].louder[bins_of([today - 1.5, today + 1.5])].tolist() == [1, 0]
    np.testing.assert_array_equal(network.background.detectors["L1"].counts.templates, state["rates"]["L1"])


def test_a_saved_background_opens_whole():
    release = HERE / "1b76cc2"
    factors = read_factors(release / "factors.h5")
    network = Network(factors, surface.IFOS, 1e-3, 8, 1, 1)
    SavedBackground(network, factors).start_from(release / "background.sqlite")
    for name in "H1", "L1", "H1L1":
        assert network.background.pages.seconds(name) == stored_seconds(release / "background.sqlite", name) > 0
    with closing(Journal(None)) as journal:  # It can be saved again, and is then what it was.
        SavedBackground(network, factors).save(journal)
        again = Network(factors, surface.IFOS, 1e-3, 8, 1, 1)
        assert SavedBackground(again, factors).resume(journal, None)
    np.testing.assert_equal(again.background.state(), network.background.state())


def stored_seconds(path, name):
    """Of the background in a released journal."""
    with closing(Journal(path)) as journal:
        pages = wire.decode(journal.recall("background"))["background"]["pages"]
    return sum(page[name]["seconds"] for page in pages if name in page)


def test_an_outbox_is_finished_and_nothing_in_it_is_sent_twice(tmp_path):
    outbox = Path(shutil.copytree(HERE / "1b76cc2" / "outbox", tmp_path / "outbox"))
    finished, waiting = sorted(outbox.iterdir())
    with closing(StandIn().start()) as server:
        for entry in finished, waiting:
            (entry / "server.mark").write_text(server.url)
        flags = "--server", server.url, "--gracedb-pipeline", "pycbc", "--no-sky-maps", "-o", outbox
        with subprocess.Popen([*RPSTREAM, "alert", f"ipc://{tmp_path}/socket", *flags]) as process:
            deadline = time.monotonic() + PATIENCE
            while not (waiting / "sent-snr.png.mark").exists() and time.monotonic() < deadline:
                assert process.poll() is None
                time.sleep(0.05)
            process.terminate()
    (event,) = server.events
    candidate = json.loads((waiting / "candidate.json").read_text())["candidate"]
    assert event["public"]["gpstime"] == pytest.approx(START + event_time(candidate), abs=1e-5)
    assert event["public"]["offline"]  # It has waited too long to be news.
    assert [name for name, _ in event["files"]] == ["coinc.xml", "pycbc.p_astro.json", "snr.png"]
    rpstream("report", HERE / "1b76cc2" / "triggers.h5", "--alerts", outbox, "-o", tmp_path / "report.html")


def resumed(release, folder, name, durable):
    """Run on from a released journal, whose data ended at second 20 and held one merger."""
    (folder / name).mkdir()
    shutil.copy(release / f"{name}-journal.sqlite", folder / name / "journal.sqlite")
    with closing(Journal(folder / name / "journal.sqlite")) as journal:
        identity, before = journal.id, journal.after(durable, 0, 9)
    recorded, routes = getattr(surface, name)(folder, 44)
    with closing(Journal(folder / name / "journal.sqlite")) as journal:
        after = journal.after(durable, 0, 9)
    assert after[:1] == before
    old, new = map(wire.decode, after)
    assert [round(event_time(one), 1) for one in (old, new)] == [10.5, 30.5]
    assert (new["journal"], new["sequence"]) == (identity, 2)
    assert missing(f"{name} routes", routes, release) == []
    return recorded, new


def test_a_daemon_and_a_network_resume_with_every_field_metric_and_route(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    for path in release / "factors.h5", HERE / "network.toml":
        shutil.copy(path, folder)
    surface.play(folder, 44)
    for path in folder.glob(f"frames/*-{START + 40}-1.gwf"):  # A gap gives its metric a label.
        path.unlink()
    alone, _ = resumed(release, folder, "daemon", "event")
    first = next(wire.decode(frames[1:]) for frames in alone if frames[0] == b"status")
    assert first["start_ns"] == (START + 20) * 10**9
    together, _ = resumed(release, folder, "network", "candidate")
    statuses = [wire.decode(frames[1:]) for frames in together if frames[0] == b"status"]
    first, *_, last = (status["background_seconds"]["H1L1"] for status in statuses)
    assert last > first >= stored_seconds(release / "network-journal.sqlite", "H1L1") > 0
    assert missing("messages", surface.message_fields(alone + together), release) == []
