"""What commit ffd3b5d wrote still opens, and what it offered is still there."""

import json
import shutil
import tomllib
from contextlib import closing
from pathlib import Path

import h5py
import msgpack
import numpy as np
import pytest
import surface
import zmq
from support import START, event_time, json_lines, rpstream

from rpstream import Subscriber
from rpstream.coincidence.background import Tally
from rpstream.coincidence.network import Network
from rpstream.io.banks import read_bank
from rpstream.io.banks.factor_file import read_factors, write_factors
from rpstream.io.results.journal import Journal
from rpstream.io.results.trigger_file import read_messages
from rpstream.pipeline.loading import load_pipeline
from rpstream.pipeline.network.saved_background import SavedBackground
from rpstream.report.summary import Summary
from rpstream.stream import wire

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text())


def missing(part, present):
    return sorted(set(RELEASED[part]) - set(present))


def datasets(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


def test_every_command_and_flag_is_still_there():
    assert missing("commands", surface.commands()) == []


def test_every_python_name_and_argument_is_still_there():
    assert missing("python", surface.python_names()) == []


def test_every_pipeline_key_still_takes_its_value():
    loaded, tables = load_pipeline(HERE / "every-key.toml", {}), tomllib.loads((HERE / "every-key.toml").read_text())
    detectors = {ifo: member.model_dump(mode="json") for ifo, member in loaded.detectors.items()}
    values = loaded.shared.model_dump(mode="json") | {"coincidence": loaded.coincidence.model_dump()}
    for key in RELEASED["keys"]:
        given, found = tables, values | {"detectors": detectors}
        for name in key.replace("IFO", "H1").split("."):
            given, found = given[name], found[name]
        assert isinstance(given, dict) or found == given, key


def test_the_bank_and_the_factors_open_whole(tmp_path):
    bank, factors = read_bank(HERE / "bank.hdf"), read_factors(HERE / "factors.h5")
    for name, column in datasets(HERE / "bank.hdf").items():
        np.testing.assert_array_equal(getattr(bank, name), column)
    write_factors(tmp_path / "again.h5", factors.bank, factors.psd, factors.recipe, factors.groups)
    again = datasets(tmp_path / "again.h5")
    for name, values in datasets(HERE / "factors.h5").items():
        np.testing.assert_array_equal(again[name], values)
    assert missing("printed", surface.printed_fields(HERE / "factors.h5")) == []


def test_the_trigger_file_opens_whole_and_new_ones_keep_its_layout(tmp_path):
    stored, summary = datasets(HERE / "triggers.h5"), Summary([HERE / "triggers.h5"])
    assert read_messages(HERE / "triggers.h5") == [json.loads(line) for line in stored["messages"]]
    assert {ifo: one.triggers for ifo, one in summary.detectors.items()} == {
        ifo: len(stored[f"{ifo}/snr"]) for ifo in surface.IFOS
    }
    assert (summary.events.count, summary.candidates.count) == (2, 1)
    rpstream("report", HERE / "triggers.h5", "-o", tmp_path / "report.html")

    strain = ["--simulate", 6, "--ifo", "H1", "--ifo", "L1", "--inject", "4.5,36,29,20", "--psd", surface.DESIGN]
    printed = rpstream("replay", *strain, "--factors", HERE / "factors.h5", "-o", tmp_path / "new.h5", "--json").stdout
    assert json_lines(printed, "candidate")[0]["snr"] == pytest.approx(summary.candidates.items[0].snr, rel=0.02)
    new = datasets(tmp_path / "new.h5")
    assert {name: new[name].dtype for name in stored} == {name: values.dtype for name, values in stored.items()}


@pytest.mark.parametrize("recorded", msgpack.unpackb((HERE / "wire.msgpack").read_bytes()), ids=["daemon", "network"])
def test_a_subscriber_yields_every_recorded_message_whole(recorded):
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


def test_the_background_is_migrated_whole(tmp_path):
    factors, path = read_factors(HERE / "factors.h5"), Path(shutil.copy(HERE / "network-journal.sqlite", tmp_path))
    with closing(Journal(path)) as journal:
        state = wire.decode(journal.recall("background"))
        tallies = state["background"]["pages"][1]
        tallies["H1"]["counts"] = Tally.of(0, [7 * 9.01 - 24.5]).counts  # A lone event of SNR 9, as it was ranked.
        journal.remember({"background": wire.encode(state)})
    network = Network(factors, surface.IFOS, 1e-3, 8, 1, 1)
    SavedBackground(network, factors).start_from(path)
    np.testing.assert_equal(vars(network.background.total("H1L1")), tallies["H1L1"])
    assert network.background.total("H1").count([9, 9.05]).tolist() == [1, 0]
    assert network.background.total("H1").seconds == tallies["H1"]["seconds"] > 0
    np.testing.assert_array_equal(network.detectors["L1"].noise.state()["counts"], state["rates"]["L1"])


def resumed(folder, name, durable):
    """Run on from a released journal, whose data ended at second 20 and held one merger."""
    (folder / name).mkdir()
    shutil.copy(HERE / f"{name}-journal.sqlite", folder / name / "journal.sqlite")
    with closing(Journal(folder / name / "journal.sqlite")) as journal:
        identity, before = journal.id, journal.after(durable, 0, 9)
    recorded, routes = getattr(surface, name)(folder, 44)
    with closing(Journal(folder / name / "journal.sqlite")) as journal:
        after = journal.after(durable, 0, 9)
    assert after[:1] == before
    old, new = map(wire.decode, after)
    assert [round(event_time(one), 1) for one in (old, new)] == [10.5, 30.5]
    assert (new["journal"], new["sequence"]) == (identity, 2)
    assert missing(f"{name} routes", routes) == []
    return recorded, new


def test_a_daemon_and_a_network_resume_with_every_field_metric_and_route(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    for name in "factors.h5", "network.toml":
        shutil.copy(HERE / name, folder)
    surface.play(folder, 44)
    for path in folder.glob(f"frames/*-{START + 40}-1.gwf"):  # A gap gives its metric a label.
        path.unlink()
    alone, _ = resumed(folder, "daemon", "event")
    first = next(wire.decode(frames[1:]) for frames in alone if frames[0] == b"status")
    assert first["start_ns"] == (START + 20) * 10**9
    together, _ = resumed(folder, "network", "candidate")
    with closing(Journal(folder / "network" / "journal.sqlite")) as journal:
        pages = wire.decode(journal.recall("background"))["background"]["pages"]
    assert sum(page["H1"]["seconds"] for page in pages if page) > 28  # Only 21 of them were searched after the restart.
    assert missing("messages", surface.message_fields(alone + together)) == []
