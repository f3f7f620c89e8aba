"""The χ², the glitch test, the noise level and the gate, through the chain."""

import numpy as np
import pytest
from scipy import fft
from support import CURVE, START, at, event_time, factors_of, noise, random_bank, search
from testbed import exact_signals
from testbed.drifting import Altered
from testbed.glitches import coloured, lay_clip, real_clips

from rpstream.bank.templates import Bank
from rpstream.injections.signals import Chirp
from rpstream.io.strain import open_strain
from rpstream.io.strain.injected import Injected
from rpstream.noise.conditioning import Conditioning
from rpstream.noise.whitening import WhiteningFilter
from rpstream.ranking.glitch_shapes import GlitchShapes

FREQUENCIES = np.maximum(fft.rfftfreq(64 * 2048, 1 / 2048), 1e-3)


def with_transients(strain, *transients):
    """Each is a spectrum, a time and an SNR."""
    total = 0
    for spectrum, time, snr in transients:
        spectrum = spectrum * np.clip(FREQUENCIES / 5 - 2, 0, 1)
        sigma = np.sqrt(np.sum((np.abs(spectrum) ** 2 / CURVE.at(FREQUENCIES))[FREQUENCIES > 25]) / 16)
        total = total + fft.irfft(spectrum * np.exp(-2j * np.pi * FREQUENCIES * time)) * 2048 * snr / sigma
    return Altered(strain, lambda t, x: x + total[np.rint(t * 2048).astype(int)])


def blip(f0, gbw):
    return np.exp(-gbw / 2 * np.log(FREQUENCIES / f0) ** 2)


def sine_gaussian(f0, quality):
    return np.exp(-((quality * (FREQUENCIES / f0 - 1)) ** 2) / 2)


def best_near(results, time, reach=0.1):
    triggers = results.triggers
    near = np.flatnonzero(np.abs(triggers["time_ns"] - at(time)) < reach * 1e9)
    return triggers["snr"][near].max(), triggers["ranking_snr"][near].max()


@pytest.mark.parametrize("source", [exact_signals.SOURCES[index] for index in (0, 3, 5, 7)], ids=str)
def test_an_exact_signal_of_any_mass_keeps_its_snr_and_is_not_gated(source):
    events, gated = exact_signals.recovered(noise(120), source, [8, 15, 40, 100, 400, 1000])
    assert (len(events), gated) == (6, 0)
    assert np.mean([event["chisq"] for event in events]) == pytest.approx(1, abs=0.15)
    assert np.median([event["reweighted_snr"] / event["snr"] for event in events]) > 0.98
    assert all(event["ranking_snr"] > 6.5 for event in events[1:])


def test_the_chisq_of_noise_has_unit_mean_at_every_mass():
    factors = factors_of(Bank.of([8, 35, 140, 450], [8, 30, 95, 50]).resolved(20))
    triggers = search(factors, noise(1000), CURVE, stride=8.0, reconstructor={"snr_threshold": 3.2}).triggers
    for row in range(4):
        assert triggers["chisq"][triggers["template_id"] == row].mean() == pytest.approx(1, abs=0.12)


def test_a_loud_signal_between_templates_is_not_reweighted_away():
    factors = factors_of(Bank.of(36, 29).resolved(25))
    (event,) = search(
        factors, Injected(noise(24), [Chirp(at(12), 37.3, 29.4, 100, CURVE, 25)]), CURVE, emitter={"hold": 1.0}
    ).events
    assert 98 < event["snr"] < 99.6 and event["reweighted_snr"] > 0.9 * event["snr"]


def test_glitches_of_many_shapes_rank_as_noise_and_mergers_do_not(heavy):
    shapes = [
        blip(20, 3),
        blip(100, 1),
        blip(45, 7),
        sine_gaussian(70, 5),
        sine_gaussian(50, 25),
        sine_gaussian(130, 12),
    ]
    transients = [(shape, 6.3 + 8.1 * number, 40) for number, shape in enumerate(shapes)]
    strain = with_transients(Injected(noise(64), [Chirp(at(58), 36, 29, 12, CURVE, 25)]), *transients)
    results = search(heavy, strain, CURVE)
    for _, time, _ in transients:
        snr, rank = best_near(results, time, 2)
        assert snr > 12 and rank < 6.5
    (event,) = results.events
    assert event_time(event) == pytest.approx(58, abs=0.02) and event["ranking_snr"] == pytest.approx(
        event["snr"], rel=0.1
    )


@pytest.mark.parametrize("offset", [-0.8, 0.4])
def test_a_merger_beside_a_louder_glitch_is_found(heavy, offset):
    strain = with_transients(
        Injected(noise(24), [Chirp(at(12.2), 36, 29, 12, CURVE, 25)]), (blip(100, 1), 12.2 + offset, 50)
    )
    assert [round(event_time(event), 1) for event in search(heavy, strain, CURVE).events] == [12.2]


@pytest.mark.parametrize("scale", [1.6, 5])
def test_a_burst_of_noise_is_no_event(heavy, scale):
    results = search(
        heavy, Altered(noise(40), lambda t, x: x * np.interp(t, [20, 20.5, 26, 27], [1, scale, scale, 1])), CURVE
    )
    assert results.triggers["reweighted_snr"].max() > 6.5 and not results.events


def test_a_merger_keeps_its_rank_soon_after_a_much_louder_one(heavy):
    second, ranks = Chirp(at(21.8), 35, 35, 12, CURVE, 25), []
    for signals in [second], [Chirp(at(20.3), 35, 35, 150, CURVE, 25), second]:
        ranks.append(best_near(search(heavy, Injected(noise(24), signals), CURVE, stride=4.0), 21.8)[1])
    assert ranks[1] > 0.85 * ranks[0] > 8


def test_a_glitch_is_fitted_with_its_own_time_and_snr():
    whitening = WhiteningFilter(Conditioning(2048, 25), CURVE)
    spectrum = np.append(blip(60, 1.5)[: 64 * 1024 : 32] * whitening.response(4, 1024)[::2], 0) * np.exp(
        -2j * np.pi * 0.71 * np.arange(2049) / 2
    )
    samples = fft.irfft(spectrum)
    first = next(GlitchShapes(whitening, 2).find(fft.rfft(30 * samples / np.linalg.norm(samples))))
    assert first.shape.is_broad and first.seconds == pytest.approx(0.71, abs=1e-3) and 29 < first.snr <= 30.01


def test_no_real_glitch_ranks_as_a_signal_does(data):
    factors = factors_of(
        Bank.joined([random_bank(250, (10, 80), (8, 60), 0.5), random_bank(50, (80, 300), (60, 200), 0.5, 15)])
    )
    clips, white = (
        list(real_clips(data / "glitches/o3a_whitened.h5")),
        np.random.default_rng(1).standard_normal(300 * 2048),
    )
    for number, (_, clip) in enumerate(clips):
        lay_clip(white, clip, 12.3 + 9.1 * number, 8)
    # Fewer are gated than usual, so that the signal tests meet loud ones too.
    triggers = search(
        factors, coloured(white, CURVE, "H1", START), CURVE, stride=4.0, whitener={"gate_threshold": 90}
    ).triggers
    assert np.sum(triggers["snr"] > 100) > 100 and triggers["ranking_snr"].max() < 8


def test_mergers_of_several_hundred_solar_masses_are_events():
    totals = np.geomspace(250, 500, 6)
    factors = factors_of(Bank.of(0.58 * totals, 0.42 * totals).resolved(15))
    chirps = [Chirp(at(10.3 + 7 * n), 0.6 * total, 0.4 * total, 15, CURVE, 15) for n, total in enumerate(totals)]
    events = search(factors, Injected(noise(56), chirps), CURVE).events
    assert len(events) == 6 and np.median([event["ranking_snr"] for event in events]) > 9


def test_an_event_is_its_clusters_best_trigger(heavy):
    results = search(heavy, Injected(noise(24), [Chirp(at(12.4), 30, 20, 9, CURVE, 25)]), CURVE)
    (event,), best = results.events, results.triggers["ranking_snr"].argmax()
    assert (event["ranking_snr"], event["template_id"]) == (
        results.triggers["ranking_snr"][best],
        results.triggers["template_id"][best],
    )


def test_gw190521_is_an_event_and_real_glitches_are_not(data):
    factors = factors_of(random_bank(200, (60, 170), (40, 110), 0.7, f_low=22))
    (event,) = search(factors, *open_strain([data / "strain/GW190521_L1_data_32s.hdf5"])).events
    assert event["end_time"] == 1242442967
    for pattern, time in (
        ("L-*GW190514*", 1241852051),
        ("L-*GW191204_11*", 1259492795.95),
        ("H-*GW200208*", 1265202100.8),
    ):
        triggers = search(factors, *open_strain(list(data.glob(f"noise/{pattern}")))).triggers
        near = np.abs(triggers["time_ns"] / 1e9 - time) < 3
        assert triggers["snr"][near].max() > 8 and triggers["ranking_snr"][near].max() < 6.5
