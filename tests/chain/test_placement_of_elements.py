"""Where elements run changes nothing, and a failure anywhere stops the chain."""

import os
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import CURVE, noise, rpstream

from rpstream.elements.buffers import Correlations
from rpstream.elements.reconstructor import Reconstructor
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Settings
from rpstream.stream.chain import ElementError, Node

PIPELINES = Path(__file__).parents[2] / "pipelines"


def test_threads_processes_and_lanes_give_identical_output(heavy_file, tmp_path):
    strain = ["--simulate", 40, "--inject", "20.8,30,25,15", "--factors", heavy_file, "--json"]
    ways = [
        ["--pipeline", PIPELINES / "replay.toml"],
        ["--pipeline", PIPELINES / "replay.toml"],
        ["--pipeline", PIPELINES / "replay.toml", "--lanes", 2],
        ["--pipeline", PIPELINES / "processes.toml"],
    ]
    printed = [rpstream("replay", *strain, *way, "-o", tmp_path / f"{n}.h5").stdout for n, way in enumerate(ways)]
    assert '"type": "event"' in printed[0]
    assert set(printed) == {printed[0]}
    assert len({(tmp_path / f"{n}.h5").read_bytes() for n in range(len(ways))}) == 1
    with h5py.File(tmp_path / "0.h5") as file:
        assert len(file["H1/snr"]) > 100
        assert np.all(np.diff(file["H1/time_ns"][()] // 10**7) >= -1)


class Breaking(Reconstructor):
    def process(self, buffer):
        if isinstance(buffer, Correlations) and buffer.start % (8 * 2048) == 0:
            self.fail()
        return super().process(buffer)

    def fail(self):
        raise ZeroDivisionError("on purpose")


class Killed(Breaking):
    def fail(self):
        os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize(
    ("kind", "process", "cause"),
    [
        (Breaking, "main", "ZeroDivisionError: on purpose"),
        (Breaking, "other", "ZeroDivisionError: on purpose"),
        (Killed, "other", "its process was killed by SIGKILL"),
    ],
)
def test_a_failing_element_stops_the_chain_and_is_named(heavy, kind, process, cause):
    nodes = replay_nodes(Settings(lanes=2), heavy, noise(3000), psd=CURVE)
    nodes = [
        Node(node.name, kind(node.element.thresholds, 1000), node.feeds, process)
        if node.name == "reconstructor 2"
        else node
        for node in nodes
    ]
    with pytest.raises(ElementError, match=f"^reconstructor 2: {cause}$"):
        list(messages_of(nodes))
