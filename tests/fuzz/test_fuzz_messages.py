"""Damaged messages and journals give a result or a clean refusal."""

from contextlib import closing, suppress

import msgpack
import numpy as np
import pytest
from damage import damaged, edits, values
from hypothesis import given, settings
from hypothesis import strategies as st

from rpstream.elements.buffers import Strain
from rpstream.errors import InputError
from rpstream.io.results.journal import Journal, JournalError
from rpstream.pipeline.directory import recall
from rpstream.stream import wire
from rpstream.stream.element import Buffer

FRAMES = [bytes(frame) for frame in Strain(ifo="H1", start=4, rate=2048, samples=np.arange(8.0)).to_frames()]


@settings(max_examples=200)
@given(edits, st.integers(0, 2))
def test_damaged_frames(changes, count):
    with suppress(wire.MalformedMessageError):
        assert isinstance(Buffer.from_frames([damaged(FRAMES[0], changes), FRAMES[1]][:count]), Buffer)


@settings(max_examples=300)
@given(st.sampled_from(["frame", "dtype", "shape", "kind", "schema"]), values)
def test_wrong_values_in_a_header(key, value):
    header = msgpack.unpackb(FRAMES[0])
    (header if key in header else header["samples"])[key] = value
    with suppress(wire.MalformedMessageError):
        assert Buffer.from_frames([msgpack.packb(header), FRAMES[1]]).ifo == "H1"


@pytest.mark.parametrize("shape", [["x", 2**40], [[1], 2**40], [2**62] * 40, {"a": 1}, b"\x08"])
def test_a_shape_is_a_list_of_integers_that_fits(shape):
    header = msgpack.packb({"schema": 1, "x": {"frame": 0, "dtype": "<f8", "shape": shape}})
    with pytest.raises(wire.MalformedMessageError):
        wire.decode([header, FRAMES[1]])


def test_one_frame_cannot_be_copied_without_limit():
    header = msgpack.packb({"schema": 1, "x": [{"frame": 0, "dtype": "<f8", "shape": [8]}] * 2})
    with pytest.raises(wire.MalformedMessageError):
        wire.decode([header, memoryview(b"x" + FRAMES[1])[1:]])


@pytest.fixture(scope="module")
def journal_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("journal") / "whole.sqlite"
    with closing(Journal(path)) as journal:
        journal.append("event", 1, FRAMES)
        journal.remember({"checkpoint": wire.encode({"ifo": "H1", "time_ns": 5})})
    return path


@settings(max_examples=150)
@given(edits)
def test_damaged_journals(journal_file, changes):
    path = journal_file.with_name("damaged.sqlite")
    path.write_bytes(damaged(journal_file.read_bytes(), changes))
    with suppress(InputError), closing(Journal(path)) as journal:
        assert isinstance(recall(journal, "checkpoint"), dict)
        journal.append("event", journal.latest("event") + 1, FRAMES)
        assert all(isinstance(frame, bytes) for frames in journal.after("event", 0, 9) for frame in frames)


@pytest.mark.parametrize("sequence", ["one", 1.5, -3, 2**63 - 1])
def test_a_damaged_sequence_number_is_refused(sequence):
    with closing(Journal(None)) as journal:
        journal.append("event", sequence, FRAMES)
        with pytest.raises(JournalError, match="damaged"):
            journal.latest("event")
