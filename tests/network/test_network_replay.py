"""Candidates from strain: simulated, real, and through the command."""

from collections import Counter

import lal
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from support import CURVE, START, at, event_time, factors_of, json_lines, noise, random_bank, rpstream
from testbed import false_alarms, real_events, sensitivity
from testbed.glitches import add_fitted, coloured
from testbed.simulated_network import PINNED, detectors, replayed, small_factors

from rpstream.bank.templates import Bank
from rpstream.injections.signals import Chirp, Merger
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.results.trigger_file import read_messages
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.settings import Refresher, Settings
from rpstream.sites import site


def test_the_command_writes_candidates_injections_and_coinc_files(heavy_file, tmp_path):
    strain = ["--simulate", 40, "--ifo", "H1", "--ifo", "L1", "--inject", "20,35,35,15", "--inject", "30,35,35,1"]
    outputs = ["-o", tmp_path / "t.h5", "--coincs", tmp_path / "coincs", "--json"]
    printed = rpstream("replay", *strain, "--inject", "90,35,35,9", "--factors", heavy_file, *outputs).stdout
    (candidate,), injections = json_lines(printed, "candidate"), json_lines(printed, "injection")
    assert event_time(candidate) == pytest.approx(20, abs=0.02) and candidate["ifos"] == ["H1", "L1"]
    assert [(one["found"], one["searched"]) for one in injections] == [(True, True), (False, True), (False, False)]
    assert injections[0]["optimal_snr"] == pytest.approx(15 * 2**0.5, rel=0.1)
    assert read_messages(tmp_path / "t.h5")[-4:] == json_lines(printed)[-4:] and candidate in read_messages(
        tmp_path / "t.h5"
    )
    assert [path.stem for path in (tmp_path / "coincs").iterdir()] == [candidate["id"]]


@pytest.mark.parametrize(
    ("files", "time", "ifos"),
    [
        ("strain/*_V2-1126259446-32.hdf5", 1126259462.426, ["H1", "L1"]),
        ("strain/*-1186741846-32.txt.gz", 1186741861.534, ["H1", "L1", "V1"]),
        ("long/*GW190720*", 1247616534.705, ["H1", "L1", "V1"]),
        ("noise/*GW190630*", 1245955943.178, ["L1"]),
    ],
    ids=["GW150914", "GW170814", "GW190720", "GW190630"],
)
def test_a_real_event_is_the_top_candidate(data, files, time, ifos, tmp_path):
    from rpstream.io.banks.factor_file import write_factors

    factors = factors_of(
        random_bank(300, (11, 14), (10, 12), 0.3) if "0720" in files else random_bank(100, (28, 40), (24, 33))
    )
    write_factors(tmp_path / "f.h5", factors.bank, factors.psd, factors.recipe, factors.groups)
    top = real_events.candidates(data.glob(files), tmp_path / "f.h5")[0]
    assert top["time"] == pytest.approx(time, abs=0.02) and top["far"] < 1e-3
    assert top["ifos"] == ifos


def test_bayestar_reads_times_and_phases_that_point_at_the_source(tmp_path):
    from ligo.skymap.bayestar import condition
    from ligo.skymap.io.events import ligolw

    factors = small_factors(1, 10, 20)
    masses, time = (factors.bank.mass1[0], factors.bank.mass2[0]), lal.LIGOTimeGPS(*divmod(at(16.3), 10**9))
    source = Merger(at(16.3), *masses, 20, ra=1.0, dec=0.4, inclination=0.6, polarization=0.9)
    list(replayed(factors, detectors(["H1", "L1", "V1"], [source], 0), PINNED, tmp_path))
    (path,) = tmp_path.iterdir()
    (event,) = ligolw.open(path, psd_file=path).values()
    *_, horizons = condition(event, "IMRPhenomD", 25)
    sidereal, cosine, times, amplitudes = lal.GreenwichMeanSiderealTime(time), np.cos(source.inclination), [], []
    for single, horizon in zip(event.singles, horizons, strict=True):
        detector, series = site(single.detector), single.snr_series
        plus, cross = lal.ComputeDetAMResponse(detector.response, source.ra, source.dec, source.polarization, sidereal)
        times.append(single.time - float(time) - lal.TimeDelayFromEarthCenter(detector.location, 1.0, 0.4, time))
        expected = horizon / source.distance * (plus * (1 + cosine**2) / 2 - 1j * cross * cosine)
        amplitudes.append(single.snr * np.exp(1j * single.phase) / expected)
        lags = float(series.epoch - single.time) + series.deltaT * np.arange(series.data.length)
        assert CubicSpline(lags, series.data.data)(0) == pytest.approx(single.snr * np.exp(1j * single.phase), rel=0.01)
    assert np.ptp(times) < 1e-4
    assert np.abs(amplitudes) == pytest.approx(1, abs=0.05)
    assert np.angle(np.divide(amplitudes, amplitudes[0])) == pytest.approx(0, abs=0.08)


def test_a_detector_below_threshold_has_its_snr_series(heavy):
    snrs = {"H1": 12, "L1": 12, "V1": 12}
    archives = [Injected(noise(24, ifo=ifo), [Chirp(at(16), 35, 35, snr, CURVE, 25)]) for ifo, snr in snrs.items()]
    (candidate,) = (one for one in replayed(heavy, [*archives[:2], noise(24, ifo="V1")], PINNED) if "far" in one)
    virgo = candidate["detectors"]["V1"]
    assert candidate["observing"] == list(snrs) and candidate["ifos"] == ["H1", "L1"] and not virgo["triggered"]
    assert 0.5 < np.mean(np.abs(virgo["snr_series"]["values"]) ** 2) < 6
    assert virgo["sigmasq"] == pytest.approx(candidate["detectors"]["H1"]["sigmasq"], rel=0.01)


def test_neutron_stars_are_reported_five_seconds_before_they_merge():
    bank = Bank.of(1.4 + 2e-4 * np.arange(-8, 9), 1.4).resolved(25)
    factors = factors_of(bank, f_high=45, early_warning=True)
    chirp = Chirp(at(110.4), 1.4, 1.4, 30, CURVE, 25)
    archives = [Injected(noise(112, ifo=ifo), [chirp]) for ifo in ("H1", "L1")]
    read_until, reports = 0, []
    for message in replayed(factors, archives, Settings(refresher=Refresher(psd="aLIGOZeroDetHighPower"))):
        if message["type"] == "whitened":
            read_until = max(read_until, message["start_ns"] + len(message["samples"]) * 10**9 // message["rate"])
        reports += [(read_until, message)] if message["type"] == "candidate" else []
    ((when, candidate),) = reports
    print(f"{(chirp.time_ns - when) / 1e9:.1f} s early; predicted {event_time(candidate) - 110.4:+.3f} s off")
    assert when <= chirp.time_ns - 5 * 10**9 and event_time(candidate) == pytest.approx(110.4, abs=0.1)
    for own in candidate["detectors"].values():
        assert np.abs(own["snr_series"]["values"]).max() == pytest.approx(own["snr"], rel=0.02)


def test_noise_gives_as_many_candidates_as_their_rates_say(heavy):
    rates = false_alarms.false_alarm_rates(heavy, 600, 0, ["H1", "L1"], 0.03)
    assert rates.min() > 0
    assert all(false_alarms.chance(np.sum(rates <= rate), 600 * rate) > 0.01 for rate in (0.03, 0.01, 0.001))


def test_injections_are_as_loud_as_in_pycbc():
    _, ours, theirs = sensitivity.recovered(small_factors(10, 25, 35), 30, (27, 33))
    for name, threshold in sensitivity.THRESHOLDS.items():
        loud = theirs[name] > threshold
        assert loud.sum() >= 5 and np.mean(ours[name][loud] / theirs[name][loud]) == pytest.approx(1, abs=0.01)


def test_a_replay_honours_each_detectors_table(heavy_file, tmp_path):
    for ifo in "H1", "L1":
        quiet = noise(24, ifo=ifo)
        loud = Injected(quiet, [Chirp(at(16), 35, 35, 15, CURVE, 25)])
        channels = {
            f"{ifo}:{name}": Series(at(0), 2048, one.read(*one.segments[0]))
            for name, one in [("RAW_STRAIN", quiet), ("STRAIN", loud)]
        }
        write_frame_file(tmp_path / f"{ifo}.gwf", channels)
    (tmp_path / "p.toml").write_text(
        'detectors.H1 = { source.channel = "H1:STRAIN", emitter.event_threshold = 100 }\n'
        'detectors.L1 = { source.channel = "L1:STRAIN", stride = 2 }\n'
    )
    printed = rpstream(
        "replay", "H1.gwf", "L1.gwf", "--pipeline", "p.toml", "--factors", heavy_file, "--json", cwd=tmp_path
    ).stdout
    assert [event["ifo"] for event in json_lines(printed, "event")] == ["L1"]
    assert [candidate["ifos"] for candidate in json_lines(printed, "candidate")] == [["H1", "L1"]]
    assert Counter(status["ifo"] for status in json_lines(printed, "status")) == {"H1": 25, "L1": 13}


def test_ranking_a_replays_stored_triggers_gives_its_candidates(heavy_file, tmp_path):
    """With a gate that is revised and a refresh, both of which send history."""
    for ifo in "H1", "L1":
        white = np.random.default_rng(list(ifo.encode())).standard_normal(100 * 2048)
        white[50 * 2048 :] *= 1.5
        add_fitted(white, CURVE, 29.9, f0=60, gbw=1, phase=0, snr=500 * (ifo == "L1"))
        strain = Injected(
            coloured(white, CURVE, ifo, START), [Chirp(at(time), 35, 35, 9, CURVE, 25) for time in (31, 85)]
        )
        write_frame_file(
            tmp_path / f"{ifo}.gwf", {f"{ifo}:STRAIN": Series(at(0), 2048, strain.read(*strain.segments[0]))}
        )
    common = "--factors", heavy_file, "--max-far", 0.05, "--json"
    replayed = rpstream("replay", "H1.gwf", "L1.gwf", "-o", "t.h5", *common, cwd=tmp_path).stdout
    assert max(status["factor_epoch"] for status in json_lines(replayed, "status")) > 0
    ranked = json_lines(rpstream("rank", "t.h5", *common, cwd=tmp_path).stdout)
    assert len(ranked) >= 3 and ranked == json_lines(replayed, "candidate")
