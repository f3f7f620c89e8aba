"""Real mergers, through the command, with banks from the command."""

import h5py
import numpy as np
import pytest
from pycbc.filter import highpass, matched_filter, resample_to_delta_t
from pycbc.psd import interpolate, inverse_spectrum_truncation
from pycbc.types import TimeSeries
from pycbc.waveform import get_fd_waveform
from support import factors_of, json_lines, random_bank, rpstream, search

from rpstream.bank.templates import Bank
from rpstream.io.strain import open_strain


def top_event(*arguments):
    return max(json_lines(rpstream("replay", *arguments, "--json").stdout, "event"), key=lambda e: e["reweighted_snr"])


def assert_as_pycbc_finds(event, path, published):
    (archive,) = open_strain([path])
    rate = archive.sample_rate
    strain = TimeSeries(archive.read(archive.start, archive.stop), 1 / rate, epoch=archive.start // rate)
    strain = resample_to_delta_t(highpass(strain, 15), 1 / 2048).crop(1, 1)
    # Thirty segments, as PyCBC Live takes. With half as many, the PSD's scatter costs PyCBC up to 6% of SNR.
    psd = inverse_spectrum_truncation(interpolate(strain.psd(2), strain.delta_f), 2 * 2048, low_frequency_cutoff=15)
    source = {name: event[name] for name in ("mass1", "mass2", "spin1z", "spin2z", "f_lower", "approximant")}
    waveform = get_fd_waveform(delta_f=strain.delta_f, **source)[0]
    waveform.resize(len(psd))
    snr = abs(matched_filter(waveform, strain, psd, event["f_lower"]).time_slice(published - 0.1, published + 0.1))
    time = event["end_time"] + event["end_time_ns"] / 1e9
    print(f"{path.name}: SNR {event['snr']:.2f}, PyCBC {snr.max():.2f}")
    assert event["snr"] == pytest.approx(snr.max(), rel=0.05)
    assert time == pytest.approx(float(snr.sample_times[snr.numpy().argmax()]), abs=0.002)


def test_gw150914_in_both_detectors_and_both_formats(data, tmp_path):
    bank, factors = tmp_path / "bank.hdf", tmp_path / "factors.h5"
    rpstream("bank", "--mass1", 20, 50, "--mass2", 20, 50, "--spin", 0.3, "-o", bank)
    rpstream("factorize", bank, "--psd", "aLIGOZeroDetHighPower", "-o", factors)
    for ifo in ("H1", "L1"):
        path = data / "strain" / f"{ifo[0]}-{ifo}_LOSC_4_V2-1126259446-32.hdf5"
        event = top_event(path, "--factors", factors, "-o", tmp_path / "triggers.h5")
        assert event == top_event(path.with_suffix(".gwf"), "--factors", factors)
        assert event["ifo"] == ifo
        assert_as_pycbc_finds(event, path, 1126259462.426)
        with h5py.File(tmp_path / "triggers.h5") as file:
            best = np.argmax(file[f"{ifo}/ranking_snr"])
            for name in (
                "snr",
                "coa_phase",
                "chisq",
                "chisq_dof",
                "sigmasq",
                "template_id",
                "mass1",
                "template_duration",
            ):
                assert file[ifo][name][best] == event[name]
            assert file[f"{ifo}/end_time"][best] == pytest.approx(
                event["end_time"] + event["end_time_ns"] / 1e9, abs=1e-6
            )
            assert [*file[f"{ifo}/search/start_time"], *file[f"{ifo}/search/end_time"]] == [1126259448, 1126259478]


@pytest.mark.parametrize(
    ("name", "ranges", "time"),
    [
        ("H-H1_LOSC_4_V2-1135136334-32.hdf5", "--mass1 12 22 --mass2 6 9 --spin 0.4 --f-low 30", 1135136350.649),
        (
            "L-L1_GWOSC_16KHZ_R1-1240215487-32.gwf",
            "--mass1 1.65 1.8 --mass2 1.6 1.75 --spin 0.05 --f-low 48",
            1240215503.019,
        ),
    ],
    ids=["GW151226", "GW190425"],
)
def test_lighter_mergers(data, tmp_path, name, ranges, time):
    rpstream("bank", *ranges.split(), "-o", tmp_path / "bank.hdf")
    event = top_event(data / "strain" / name, "--bank", tmp_path / "bank.hdf")
    assert_as_pycbc_finds(event, data / "strain" / name, time)


@pytest.mark.parametrize(
    ("name", "glitch", "merger"),
    [
        ("H-H1_DERIVED_GW190514_065416-1241852003-127.hdf5", 1241852049.11, None),
        ("H-H1_DERIVED_GW191204_171526-1259514920-31.hdf5", 1259514934.65, 1259514944.09),
    ],
)
@pytest.mark.parametrize("stride", [0.25, 1.0])
def test_loud_glitches_are_gated(data, name, glitch, merger, stride):
    banks = [random_bank(1500, (11, 16), (8, 11), 0.3, 20), random_bank(500, (15, 150), (5, 80), 0.9, 20)]
    for bank in banks:
        results = search(factors_of(bank), open_strain([data / "long" / name])[0], stride=stride)
        gates = np.array([gate for status in results.of("status") for gate in status["gates"]]) / 1e9
        assert len(gates) == 1
        assert gates[0, 0] < glitch < gates[0, 1] < glitch + 3
        loud = [
            event["end_time"] + event["end_time_ns"] / 1e9 for event in results.events if event["reweighted_snr"] > 8
        ]
        assert all(merger and abs(time - merger) < 0.1 for time in loud)
        assert bool(loud) or not (merger and bank is banks[0])


@pytest.mark.parametrize("f_low", [12, 15, 18])
def test_a_band_that_was_stopped_within_the_search_does_not_blind_it(data, f_low):
    """Around GW170608, H1's strain has been notched from 16 to 22 Hz."""
    (path,) = data.glob("noise/H-*GW170608*")
    (archive,) = open_strain([path])
    results = search(factors_of(Bank.of(12.6, 7.6, 0.03, 0.03).resolved(f_low)), archive)
    assert sum(stop - start for one in results.of("status") for start, stop in one["searched"]) > 119e9
    assert max(one["range_mpc"] or 0 for one in results.of("status")) < 250
    assert results.triggers["snr"].max() > 9.5
