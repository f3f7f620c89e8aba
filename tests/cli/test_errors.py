"""Bad input gets one line and a non-zero exit. The command runs in this process, which is much quicker."""

import logging
import shlex
import signal
import sys

import h5py
import numpy as np
import pytest
from support import CURVE, START, noise

from rpstream.cli.main import main
from rpstream.io.banks import write_bank
from rpstream.io.frames.gwf import Series, write_frame_file

PSD = "--psd aLIGOZeroDetHighPower -o out.h5"
RUN = "run --frames . --channel H1:X --factors factors.h5"


@pytest.fixture(scope="module")
def folder(heavy, heavy_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_bank(folder / "bank.hdf", heavy.bank[:3], {})
    (folder / "factors.h5").write_bytes(heavy_file.read_bytes())
    for name, seconds, scale in [("strain", 16, 1), ("short", 4, 1), ("scaled", 16, 1e30)]:
        samples = noise(seconds).read(START * 2048, (START + seconds) * 2048) * scale
        write_frame_file(folder / f"{name}.gwf", {"H1:TEST-STRAIN": Series(START * 10**9, 2048, samples)})
    for name in ("bank.hdf", "factors.h5", "strain.gwf"):
        (folder / f"cut-{name}").write_bytes((folder / name).read_bytes()[:3000])
    with h5py.File(folder / "nan.hdf", "w") as file:
        file.update(mass1=[30, np.nan], mass2=[20, 20])
    np.savetxt(folder / "narrow.txt", np.c_[np.arange(40.0, 500), CURVE.at(np.arange(40.0, 500))])
    texts = {
        "empty": "",
        "typo.toml": "[emitter]\nevent_treshold = 7",
        "misplaced.toml": "snr_threshold = 5",
        "type.toml": 'lanes = "two"',
        "broken.toml": "lanes = ",
        "deep.toml": "a = " + "[" * 5000,
        "later.toml": "version = 2",
        "giant.csv": "mass1,mass2\n30,20\n4000,4000",
        "light.csv": "mass1,mass2\n0.05,0.05",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    return folder


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("replay absent.gwf --bank bank.hdf", ["absent.gwf", "no such file"]),
        ("replay empty --bank bank.hdf", ["empty: the file is empty"]),
        ("replay cut-strain.gwf --bank bank.hdf", ["cut-strain.gwf"]),
        ("replay bank.hdf --bank bank.hdf", ["bank.hdf: not strain"]),
        ("replay strain.gwf --bank bank.hdf --channel H1:OTHER", ["no channel H1:OTHER", "present: H1:TEST-STRAIN"]),
        ("replay strain.gwf --bank strain.gwf", ["strain.gwf", "GWF"]),
        ("replay strain.gwf --bank cut-bank.hdf", ["cut-bank.hdf", "truncated"]),
        ("replay strain.gwf --bank nan.hdf", ["nan.hdf: row 1: mass1 is nan"]),
        ("replay strain.gwf --factors bank.hdf", ["bank.hdf", "not a factor file"]),
        ("replay strain.gwf --factors cut-factors.h5", ["cut-factors.h5", "truncated"]),
        ("replay strain.gwf --factors empty", ["empty: the file is empty"]),
        ("replay strain.gwf --factors factors.h5 --f-low 40", ["factors.h5", "from 25 Hz"]),
        ("replay strain.gwf --factors factors.h5 -o factors.h5", ["also an input"]),
        ("replay strain.gwf --factors factors.h5 -o nowhere/out.h5", ["no directory nowhere"]),
        ("replay strain.gwf --factors factors.h5 --stride 3", ["--stride", "0.25, 0.5, 1, 2, 4, 8"]),
        ("replay strain.gwf --factors factors.h5 --snr-threshold nan", ["--snr-threshold"]),
        ("replay strain.gwf --factors factors.h5 --start 2001-01-01 --end 2001-01-02", ["no data between"]),
        ("replay strain.gwf --factors factors.h5 --start yesterday", ["--start yesterday"]),
        ("replay strain.gwf --factors factors.h5 --psd narrow.txt", ["narrow.txt", "covers 40 to 499 Hz"]),
        ("replay strain.gwf --factors factors.h5 --publish 5555", ["'5555' is not an endpoint"]),
        ("replay strain.gwf", ["--bank or --factors"]),
        ("replay short.gwf --factors factors.h5", ["too little usable data", "--psd"]),
        ("replay scaled.gwf --factors factors.h5", ["too large to be strain"]),
        ("factorize bank.hdf --psd narrow.txt -o out.h5", ["narrow.txt", "covers 40 to 499 Hz", "25 to 960"]),
        ("factorize bank.hdf --psd aLIGOZeroDet -o out.h5", ["aLIGOZeroDetHighPower"]),
        (f"factorize bank.hdf {PSD} --approximant PhenomD", ["row 0", "try --approximant IMRPhenomD"]),
        (f"factorize bank.hdf {PSD} --approximant SEOBNRv4_ROM", ["not on PyPI", "--approximant IMRPhenomD"]),
        (f"factorize bank.hdf {PSD} --tolerance nan", ["--tolerance"]),
        (f"factorize giant.csv {PSD}", ["giant.csv: row 1", "--f-low"]),
        (f"factorize light.csv {PSD}", ["light.csv: row 0", "lasts over"]),
        ("bank --mass1 30 20 --mass2 10 20 -o out.hdf", ["--mass1"]),
        ("run", ["--frames", "--channel", "--factors"]),
        ("run typo.toml", ["typo.toml: emitter.event_treshold", "did you mean emitter.event_threshold?"]),
        ("run misplaced.toml", ["did you mean reconstructor.snr_threshold?"]),
        ("run type.toml", ["type.toml: lanes", "integer"]),
        ("run broken.toml", ["broken.toml: not valid TOML"]),
        ("run deep.toml", ["deep.toml", "nested too deeply"]),
        ("run later.toml", ["later.toml: version"]),
        (f"{RUN} --channel STRAIN", ["--channel STRAIN", "full name"]),
        (f"{RUN} --frames strain.gwf", ["not a directory"]),
        (f"{RUN} --keys nowhere --publish tcp://127.0.0.1:*", ["server.key_secret", "rpstream keys"]),
        (f"{RUN} --metrics port", ["--metrics port"]),
        ("subscribe localhost", ["not an endpoint"]),
        ("subscribe tcp://127.0.0.1:1 --topic events", ["no topic 'events'"]),
    ],
)
def test_bad_input(folder, command, words, monkeypatch, capfd):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", ["rpstream", *shlex.split(command)])
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    for name, value in [("handlers", []), ("propagate", True), ("level", logging.NOTSET)]:
        monkeypatch.setattr(logging.getLogger("rpstream"), name, value)
    with pytest.raises(SystemExit) as exit:
        main()
    printed = capfd.readouterr()
    *notes, error = printed.err.splitlines()
    assert exit.value.code in (1, 2)
    assert printed.out == ""
    assert all(line.startswith("rpstream: ") and "error" not in line for line in notes), notes
    assert error.startswith("rpstream: error: ")
    assert [word for word in words if word not in error] == [], error
    assert not list(folder.glob("*out*"))
