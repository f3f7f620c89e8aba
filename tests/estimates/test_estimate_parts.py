"""Each piece of the estimates' arithmetic, against a slow and plain way to the same number."""

import numpy as np
import pytest
from astropy.cosmology import Planck15
from scipy import fft, special
from testbed.whitened_signals import Source, inverse_asd, observe, spectrum, with_snr

from rpstream.bank.templates import Bank
from rpstream.estimates import distance
from rpstream.estimates.antennas import Antennas, polarizations
from rpstream.estimates.binning import Binning
from rpstream.estimates.prior import IntrinsicPrior
from rpstream.estimates.proposal import Proposal
from rpstream.estimates.segments import cut_segments
from rpstream.estimates.sky_map import adaptive_map
from rpstream.estimates.source_classes import NEUTRON_STAR_RADIUS, has_mass_gap, has_remnant
from rpstream.estimates.weights import resample
from rpstream.messages import merger_ns
from rpstream.noise.conditioning import RATE


@pytest.mark.parametrize("gated", [False, True])
@pytest.mark.parametrize(
    ("source", "template"),
    [
        (Source(45, 30, 0.4, -0.2), Bank.of(38, 34, 0.1, 0.1)),
        (Source(9, 1.5, 0.3), Bank.of(8.4, 1.575, 0.25)),
        (Source(1.7, 1.2, 0.02), Bank.of(1.4244, 1.4244)),
    ],
)
def test_binning_gives_the_snr_and_norm_of_a_waveform_that_is_not_the_template(source, template, gated):
    seen = observe(with_snr(source, ("H1",), 20), ("H1",), template.resolved(25), np.random.default_rng(0))
    segments = cut_segments(seen.candidate, seen.records)
    samples, seconds = segments.detectors["H1"].samples, segments.seconds
    if gated:
        samples[-RATE : -RATE // 2] = 0
    binning = Binning(segments, template.resolved(25), merger_ns(seen.candidate), 960)
    ratios, _ = binning.ratios(np.array([[source.mass1], [source.mass2], [source.spin1z], [source.spin2z]]))
    d_h = np.abs(binning.d_h_weights("H1", np.arange(-0.01, 0.01, 2e-5)) @ ratios[0].conj()).max()
    h_h = binning.h_h(ratios).item()

    whitened = spectrum(source.binary, seconds) * inverse_asd("H1", seconds)
    series = np.abs(fft.ifft(fft.rfft(samples)[:-1] * whitened.conj(), 8 * len(samples))) * 8 * (8 * RATE) ** 0.5
    placed = np.roll(fft.ifft(whitened, len(samples)), series.argmax() // 8)
    exact_h_h = 4 * RATE * np.sum(np.abs(placed[samples != 0]) ** 2)
    assert h_h / d_h == pytest.approx(exact_h_h / series.max(), rel=2e-3)  # the distance
    assert h_h == pytest.approx(exact_h_h, rel=0.08)  # Only this depends on the measured level of the noise.


def test_a_louder_noise_than_the_psd_lowers_the_snr_and_keeps_the_distance():
    template = Bank.of(20, 15).resolved(25)
    seen = observe(with_snr(Source(20, 15), ("H1",), 40), ("H1",), template, np.random.default_rng(1))
    segments, norms = cut_segments(seen.candidate, seen.records), []
    for gain in 1, 2:
        segments.detectors["H1"].samples[:] *= gain
        binning = Binning(segments, template, merger_ns(seen.candidate), 960)
        norms.append(binning.h_h(binning.template_ratios()).item())
    assert norms[0] == pytest.approx(seen.candidate["detectors"]["H1"]["sigmasq"], rel=0.08)
    assert norms[1] == pytest.approx(norms[0] / 4, rel=1e-3)


def test_antennas_agree_with_lal():
    rng, ifos = np.random.default_rng(0), ["L1", "H1", "V1", "K1"]
    for ra, dec, inclination, angle in rng.uniform([0, -1.5, 0, 0], [6.28, 1.5, 3.14, 3.14], (20, 4)):
        source = Source(1, 1, ra=ra, dec=dec, inclination=inclination, polarization=angle)
        patterns, delays = Antennas(ifos, source.gps * 10**9).towards(np.array([ra]), np.array([dec]))
        responses, from_centre = zip(*map(source.response, ifos), strict=True)
        assert patterns[:, 0] @ polarizations(np.cos(inclination), angle) == pytest.approx(responses, abs=1e-6)
        assert delays[:, 0] == pytest.approx(np.subtract(from_centre, from_centre[0]), abs=1e-9)


def test_the_table_of_distances_agrees_with_quadrature():
    redshifts = np.geomspace(1e-4, 5, 20_000)
    distances = Planck15.luminosity_distance(redshifts).value
    prior = np.gradient(Planck15.comoving_volume(redshifts).value) / (1 + redshifts)
    assert distance.redshift(distances) == pytest.approx(redshifts, rel=1e-4)
    offsets = []
    for snr, sigma in (8, 400), (8, 30_000), (12, 5000), (30, 1000), (30, 100_000):
        optimal = sigma / distances
        weights = prior * special.i0e(snr * optimal) * np.exp(-((snr - optimal) ** 2) / 2) * (optimal > 4)
        ours = distance.Marginalized(np.full(4000, snr * sigma + 0j), np.full(4000, float(sigma) ** 2))
        offsets.append(ours.log_likelihood()[0] - snr**2 / 2 - np.log(weights.sum()))
        mean = np.average(distances, weights=weights)
        assert ours.distance_moments()[0][0] == pytest.approx(mean, rel=0.04)
        assert ours.draw_distances(np.random.default_rng(0)).mean() == pytest.approx(mean, rel=0.01)
    assert np.ptp(offsets) < 0.05


def test_weighted_draws_of_a_proposal_give_the_prior_that_the_manual_states():
    rng, prior = np.random.default_rng(0), IntrinsicPrior.around(Bank.of(3, 3, f_lower=20)).near(2.5)
    points, log_weights = prior.scattered(2000, rng), np.zeros(2000)
    for _ in range(3):
        proposal = Proposal(points, log_weights, rng)
        points = proposal.draw(60_000, rng)
        log_weights = prior.log_density(points) - proposal.log_density(points)
    ours = prior.binaries(points[resample(log_weights, 20_000, rng)])

    masses = rng.uniform(0.8, 30, (2, 1_000_000))
    chirp_mass, (low, high) = Bank.of(*masses).chirp_mass, prior.chirp_masses
    masses = masses[
        :, (chirp_mass > low) & (chirp_mass < high) & (masses[1] < masses[0]) & (20 * masses[1] > masses[0])
    ]
    spins = np.where(masses > 3, 0.99, 0.05) * rng.random(masses.shape) * rng.uniform(-1, 1, masses.shape)
    for mine, plain in zip(ours, [*masses, *spins], strict=True):
        levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
        assert np.mean(mine < np.quantile(plain, levels)[:, None], axis=1) == pytest.approx(levels, abs=0.02)


@pytest.mark.parametrize("width", [0.2, 0.003])
def test_the_adaptive_map_has_the_area_of_a_round_peak(width):
    def peak(ra, dec):
        cosine = np.sin(dec) * np.sin(0.4) + np.cos(dec) * np.cos(0.4) * np.cos(ra - 2)
        return np.array([(cosine - 1) / width**2, np.full(len(ra), 100), np.full(len(ra), 100**2 + 20**2)])

    sky_map = adaptive_map(peak, 768, 1 / 800)
    assert sky_map.area(0.9) == pytest.approx(2 * np.pi * np.log(10) * np.degrees(width) ** 2, rel=0.01)
    assert np.sum(4.0**-sky_map.orders) == pytest.approx(12)
    assert sky_map.distance_deviations == pytest.approx(20)


def test_remnants_agree_with_pycbc():
    from pycbc.neutron_stars import foucart18

    rng = np.random.default_rng(0)
    hole, star, spin = rng.uniform([3.01, 1, -0.99], [15, 2.2, 0.99], (500, 3)).T
    eta, compactness = hole * star / (hole + star) ** 2, star * 1476.625 / NEUTRON_STAR_RADIUS
    theirs = foucart18(eta, compactness, star, np.abs(spin), np.pi * (spin < 0))
    assert 0.1 < np.mean(theirs > 0) < 0.9
    assert np.array_equal(has_remnant(hole, star, spin), theirs > 0)
    heavier, lighter = np.array([[2.9, 1.0], [4, 1.0], [30, 4], [30, 6]]).T
    assert has_remnant(heavier, lighter, np.zeros(4)).tolist() == [True, True, False, False]
    assert has_mass_gap(heavier, lighter).tolist() == [False, True, True, False]
