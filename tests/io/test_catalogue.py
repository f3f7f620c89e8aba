import json

import numpy as np
import pytest
from gwpy.table import EventTable
from support import at
from testbed.candidates import candidate

from rpstream.io.results.catalogue import candidate_table, write_catalogue
from rpstream.io.results.json_lines import to_json

GW150914 = 1126259462_426000001
REPLACED = candidate(at(9), 1e-12)
CANDIDATES = [
    candidate(at(1), 1e-3, ["V1"], flags=["gate", "quality"]),
    REPLACED,
    candidate(GW150914, 1 / 31_557_600e3, far_inclusive=1 / 31_557_600, removed=True, statistic=50.0),
    candidate(at(9.001), 1e-3, statistic=11.0, replaces=REPLACED["id"]),
]


def test_the_table_is_best_first_and_the_same_from_json():
    table = candidate_table(CANDIDATES)
    assert list(table["id"]) == [CANDIDATES[row]["id"] for row in (2, 3, 0)]
    best = table[0]
    assert (best["utc"], best["end_time_ns"], best["ifos"]) == ("2015-09-14 09:50:45.42", 426000001, "H1,L1")
    numbers = [best[name] for name in ("ifar", "ifar_inclusive", "p_astro", "p_BBH", "chirp_mass")]
    assert numbers == pytest.approx([1000, 1, 0.75, 0.7, 28.096], rel=1e-4)
    np.testing.assert_equal(table["snr_L1"].data, [9, 9, np.nan])
    again = candidate_table(json.loads(to_json(one)) for one in CANDIDATES)
    for name in table.colnames:
        np.testing.assert_equal(again[name].data, table[name].data)


@pytest.mark.parametrize("name", ["catalogue.h5", "catalogue.csv"])
@pytest.mark.parametrize("candidates", [CANDIDATES, []])
def test_gwpy_reads_it_with_no_options(tmp_path, name, candidates):
    table = candidate_table(candidates)
    for _ in range(2):
        write_catalogue(table, tmp_path / name)
    read = EventTable.read(tmp_path / name)
    assert len(read) == len(table) and set(table.colnames) <= set(read.colnames)
    if candidates:
        for column in "gps", "far", "snr_V1", "removed", "end_time_ns":
            np.testing.assert_equal(read[column].data, table[column].data)
        assert list(read.filter("ifar > 1")["utc"]) == [table["utc"][0]] and read["flags"][2] == "gate,quality"
