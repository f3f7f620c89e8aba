import numpy as np

from rpstream.noise.spans import to_ns
from rpstream.noise.whitened_strain import WhitenedRecord

START = 1_400_000_000 * 2048


def take(record, offset, values):
    record.take_whitened({"start_ns": to_ns(START + offset), "samples": np.array(values, np.float32)})


def test_holes_are_zero_and_a_history_replaces_the_past():
    record = WhitenedRecord()
    assert record.stop is None
    for offset, values in (0, [1, 1, 1]), (4, [2, 2]), (6, [3, 3]):
        take(record, offset, values)
    before = record.snapshot()
    take(record, 1, [4] * 4)
    assert before.samples(START - 1, START + 9).tolist() == [0, 1, 1, 1, 0, 2, 2, 3, 3, 0]
    assert record.samples(START, START + 7).tolist() == [1, 4, 4, 4, 4, 0, 0]
    assert record.stop == START + 5
    record.forget_before(START + 2)
    assert record.samples(START, START + 2).tolist() == [0, 4]
