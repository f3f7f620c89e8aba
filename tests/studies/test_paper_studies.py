import csv
from importlib import import_module

import pytest
from support import json_lines, random_bank, rpstream

from rpstream.io.banks import write_bank
from rpstream.studies.banks import Setup


@pytest.fixture
def study(tmp_path):
    def run(name):
        result = import_module(f"rpstream.studies.{name}").run(Setup())
        result.write(tmp_path / "table.csv", tmp_path / "plot.png")
        return {row.quantity: row.measured for row in result.rows}, result.rows

    return run


def assert_as_expected(rows, word, **tolerance):
    chosen = [row for row in rows if word in row.quantity and row.expected]
    assert chosen
    assert [row.measured for row in chosen] == pytest.approx([row.expected for row in chosen], **tolerance)


def test_spectrum(study):
    letter_low, default_low, letter, default, bilateral, projected = study("spectrum")[0].values()
    assert default < 1e-3 < default_low < letter_low / 3
    assert default <= letter < 0.01 and bilateral < 0.01
    assert 0.005 < projected < 0.1


def test_splitting(study):
    figures = study("splitting")[0]
    assert 1 < figures["50 templates: β at a loss of 0.001"] < figures["200 templates: β at a loss of 0.001"] < 8
    assert figures["200 templates: reconstruction flops, split / whole"] < 0.5


def test_snr_loss(study):
    figures = study("snr_loss")[0]
    assert 1e-5 < figures["loss bound"] / 10 < figures["mean loss over the bank"] < figures["loss bound"]


def test_overlap(study):
    rows = study("overlap")[1]
    assert_as_expected(rows, "peak", abs=0.2)
    assert_as_expected(rows, "rms", rel=0.2)


def test_combined(study):
    figures, rows = study("combined")
    assert figures["peak error from QB alone"] < 1e-3 < figures["peak error from both, no noise"] < 0.15
    assert_as_expected(rows, "deviation", rel=0.1)
    assert_as_expected(rows, "becomes", rel=0.15)


def test_preservation(study):
    assert_as_expected(study("preservation")[1], "k =", rel=0.2)


def test_cost(study):
    figures = study("cost")[0]
    counted = sum(figures[f"{step}: Mflop counted"] for step in ("projection", "correlation in k", "reconstruction"))
    assert counted * 1e6 == pytest.approx((2 * 100 * 512 + 2 * 100 * 200 + 512) * 2048)
    assert 0 < figures["projection's share of the time"] < 1


def test_efficiency(study):
    figures, rows = study("efficiency")
    assert_as_expected(rows, "SNR", abs=0.25)
    assert figures["tiles: share found"] == pytest.approx(figures["direct: share found"], abs=0.01)
    for kind in "gaussian", "rademacher", "sparse":
        shares = [figures[f"{kind}, k = {dimension}: share found"] for dimension in (128, 512, 2048)]
        assert shares[0] < shares[1] < 0.2 < 0.5 < shares[2] < 0.9 < figures["direct: share found"]


def test_the_command_writes_what_it_prints(tmp_path):
    write_bank(tmp_path / "bank.hdf", random_bank(30, (15, 30), (15, 30), f_low=30), {})
    printed = rpstream("study", "splitting", "--bank", tmp_path / "bank.hdf", "-o", tmp_path / "new", "--json").stdout
    written = list(csv.DictReader((tmp_path / "new" / "splitting.csv").read_text().splitlines()))
    assert [float(row["measured"]) for row in written] == [row["measured"] for row in json_lines(printed)]
    assert written[-1]["quantity"].startswith("30 templates")
    assert (tmp_path / "new" / "splitting.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(("fig2",), "not one of"), (("cost", "--bank", "bank.hdf"), "--bank"), (("cost", "-o", __file__), "--output")],
)
def test_bad_input_is_refused_in_one_line(arguments, cause):
    result = rpstream("study", *arguments, check=False)
    assert result.returncode and cause in result.stderr and result.stderr.count("\n") == 1
