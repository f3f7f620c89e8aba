"""Damaged files give a result or a clean refusal."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from damage import damaged, edits, values
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CURVE, factors_of, noise, random_bank, search

from rpstream.errors import InputError
from rpstream.io.banks.factor_file import read_factors, write_factors
from rpstream.io.results.trigger_file import trigger_writer
from rpstream.report.summary import Summary

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    factors = factors_of(random_bank(4, (30, 32), (30, 32)))
    write_factors(folder / "factors.h5", factors.bank, factors.psd, factors.recipe, factors.groups)
    thresholds = {"reconstructor": {"snr_threshold": 3.0}, "emitter": {"event_threshold": 3.0}}
    with trigger_writer(folder / "triggers.h5", factors) as writer:
        for message in search(factors, noise(8), CURVE, **thresholds).messages:
            writer.add(message)
    return folder


def test_every_reader_under_a_cap_on_time_and_memory(tmp_path):
    command = [sys.executable, Path(__file__).with_name("capped_readers.py"), tmp_path, "24"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stdout) == (0, ""), run.stderr[-500:]


def copy_of(folder, name):
    return shutil.copy(folder / name, folder / "damaged.h5")


def spoil(file, choice, factor, everywhere):
    """Scale one number of a dataset, or all of them."""
    names = []
    file.visititems(
        lambda name, item: names.append(name) if getattr(item, "dtype", np.dtype("O")).kind in "ifc" else None
    )
    dataset = file[names[choice % len(names)]]
    numbers = dataset[()]
    where = slice(None) if everywhere else choice % len(numbers)
    numbers[where] = (numbers * np.float64(factor)).astype(numbers.dtype)[where]
    dataset[...] = numbers


def search_with(path):
    with suppress(InputError):
        assert search(read_factors(path), noise(4), CURVE).of("status")


spoilings = given(st.integers(0, 999), st.sampled_from([0, -1, 0.5, 3, 1e-30, 1e6, 1e30, np.nan]), st.booleans())


@settings(max_examples=40)
@spoilings
def test_wrong_values_in_factors(folder, choice, factor, everywhere):
    with h5py.File(path := copy_of(folder, "factors.h5"), "r+") as file:
        spoil(file, choice, factor, everywhere)
    search_with(path)


@given(st.sampled_from(["f_high", "tolerance", "rank", "seed", "early_warning", "whole_bank", "other"]), values)
def test_wrong_values_in_a_recipe(folder, key, value):
    with h5py.File(path := copy_of(folder, "factors.h5"), "r+") as file:
        file.attrs["recipe"] = json.dumps(json.loads(file.attrs["recipe"]) | {key: value})
    search_with(path)


@pytest.mark.parametrize("name", ["groups/surrogates", "groups/coefficients"])
def test_factors_that_would_overflow_are_refused(folder, name):
    with h5py.File(path := copy_of(folder, "factors.h5"), "r+") as file:
        file[name][...] = file[name][()] * 1e30
    with pytest.raises(InputError, match=name):
        read_factors(path)


@settings(max_examples=40)
@given(edits)
def test_damaged_bytes(folder, changes):
    path = folder / "damaged.h5"
    for name, read in [("factors.h5", read_factors), ("triggers.h5", lambda path: Summary([path]))]:
        path.write_bytes(damaged((folder / name).read_bytes(), changes))
        with suppress(InputError):
            read(path)


@spoilings
def test_wrong_values_in_trigger_columns(folder, choice, factor, everywhere):
    with h5py.File(path := copy_of(folder, "triggers.h5"), "r+") as file:
        spoil(file, choice, factor, everywhere)
    with suppress(InputError):
        run = Summary([path])
        assert np.isfinite(run.detectors["H1"].chisq_by_snr.thinned()).all()
        run.whitened("H1", run.start, run.start + 8)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(0, 999), values)
def test_wrong_values_in_stored_messages(folder, row, field, value):
    with h5py.File(path := copy_of(folder, "triggers.h5"), "r+") as file:
        row %= len(file["messages"])
        message = json.loads(file["messages"][row])
        file["messages"][row] = json.dumps(message | {list(message)[field % len(message)]: value})
    with suppress(InputError):
        assert Summary([path]).detectors["H1"].triggers
