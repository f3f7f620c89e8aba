"""Whole estimates, of simulated and real signals."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy_healpix import lonlat_to_healpix
from support import search
from testbed.whitened_signals import Source, observe, with_snr

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import chirp_times
from rpstream.errors import RpstreamError
from rpstream.estimates import sampler
from rpstream.estimates.sampler import estimate
from rpstream.factors.model import Recipe
from rpstream.io.strain import open_strain
from rpstream.messages import merger_ns
from rpstream.noise.whitened_strain import WhitenedRecord

PAIR = "H1", "L1"


def assert_holds(posterior, source):
    """The truth lies within the central 99% of each parameter, and of the sky."""
    binary, sky_map = source.binary, posterior.sky_map
    truths = {"chirp_mass": binary.chirp_mass, "mass_ratio": binary.mass_ratio, "chi_eff": binary.effective_spin}
    for name, truth in (truths | {"distance": source.distance, "inclination": source.inclination}).items():
        assert 0.005 < np.mean(posterior.samples[name] < truth) < 0.995, name
    pixels = lonlat_to_healpix(source.ra * units.rad, source.dec * units.rad, 2**sky_map.orders, order="nested")
    (density,) = sky_map.densities[pixels == sky_map.indices]
    assert sky_map.probabilities[sky_map.densities > density].sum() < 0.99


def test_the_posterior_goes_beyond_the_bank_and_says_so(posterior, spinning):
    assert_holds(posterior, spinning)
    message = posterior.message()
    assert message["chi_eff"][0] > 0.3 and message["sky_area"] < 200 and message["effective_samples"] > 1000
    assert message["snr"] == pytest.approx(20, abs=2)
    assert "100% of the posterior lies beyond the bank's edge in effective spin" in message["warnings"]
    assert (message["HasNS"], message["HasRemnant"], message["HasMassGap"]) == (0, 0, 0)


def test_later_data_change_nothing(posterior, seen):
    records = {ifo: record.snapshot() for ifo, record in seen.records.items()}
    for record in records.values():
        record.take_whitened({"start_ns": merger_ns(seen.candidate) + 150_000_000, "samples": np.full(99, 50.0)})
    assert estimate(seen.candidate, records, seen.factors).message() == posterior.message()


def test_neutron_stars_before_and_after_their_merger():
    source, template = with_snr(Source(1.6, 1.3, 0.02), PAIR, 30), Bank.of(1.4407, 1.4407).resolved(25)
    seen = observe(source, PAIR, template, np.random.default_rng(0))
    warning = seen.candidate | {"lead": float(chirp_times(template.resolved(50))[0])}
    early = estimate(warning, seen.records, replace(seen.factors, recipe=Recipe(50, early_warning=True)))
    full = estimate(seen.candidate, seen.records, seen.factors)
    for posterior in early, full:
        assert_holds(posterior, source)
        assert posterior.message()["HasRemnant"] == posterior.message()["HasNS"] == 1
    assert full.sky_map.area(0.9) < early.sky_map.area(0.9) / 3
    assert np.ptp(full.message()["chirp_mass"]) < 1e-3


def test_a_loud_edge_on_source_gets_a_close_distance():
    ifos = *PAIR, "V1"
    source = with_snr(Source(30, 25, inclination=1.55, ra=2, dec=0.17, polarization=1.3), ifos, 35)
    seen = observe(source, ifos, Bank.of(28, 27).resolved(25), np.random.default_rng(0))
    posterior = estimate(seen.candidate, seen.records, seen.factors)
    assert_holds(posterior, source)
    assert np.ptp(posterior.message()["distance"]) < 0.2 * source.distance
    assert not any("too few" in warning for warning in posterior.warnings)


def test_missing_data_and_too_few_samples_are_said(seen, monkeypatch):
    monkeypatch.setattr(sampler, "_DRAWS", 20)
    monkeypatch.setattr(sampler, "_MOST_ROUNDS", 0)
    records = {"H1": seen.records["H1"], "L1": seen.records["L1"].snapshot(), "V1": WhitenedRecord()}
    records["L1"].take_whitened({"start_ns": merger_ns(seen.candidate) - 20_000_000, "samples": np.zeros(1)})
    posterior = estimate(seen.candidate, records, seen.factors)
    said = "; ".join(posterior.warnings)
    assert "V1 is left out" in said and "L1 has data for only" in said and "too few effective samples:" in said
    assert posterior.ifos == list(PAIR)
    with pytest.raises(RpstreamError, match="no detector has whitened strain"):
        estimate(seen.candidate, {"H1": WhitenedRecord()}, seen.factors)


def test_noise_stays_near_its_template_and_is_doubted():
    seen = observe(Source(5, 4, distance=1e9), PAIR, Bank.of(5, 4).resolved(25), np.random.default_rng(0))
    posterior = estimate(seen.candidate, seen.records, seen.factors)
    assert 2 < posterior.samples["chirp_mass"].min() < posterior.samples["chirp_mass"].max() < 7
    assert any(warning.startswith("the SNR is only") for warning in posterior.warnings)


def test_gw150914_agrees_with_its_published_posterior(data, heavy):
    records, events = defaultdict(WhitenedRecord), []
    for archive in open_strain(sorted((data / "strain").glob("*-1126259446-32.hdf5"))):
        results = search(heavy, archive)
        events += results.events
        records[archive.ifo].take_psd(results.of("psd")[0])
        for message in results.of("whitened"):
            records[archive.ifo].take_whitened(message)
    candidate = max(events, key=lambda event: event["snr"]) | {"observing": list(records)}
    ours = estimate(candidate, records, heavy).message()
    published = np.genfromtxt(data / "posteriors" / "GW150914.tsv.gz", names=True)
    chirp_mass = Bank.of(published["mass1"], published["mass2"]).chirp_mass
    for name in "chirp_mass", "chi_eff", "distance":
        low, middle, high = np.quantile(chirp_mass if name == "chirp_mass" else published[name], [0.05, 0.5, 0.95])
        assert ours[name][0] < middle < ours[name][2]
        assert 0.5 < np.ptp(ours[name]) / (high - low) < 2
    assert 100 < ours["sky_area"] < 400
