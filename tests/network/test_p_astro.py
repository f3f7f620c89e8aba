from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import Planck18
from support import CURVE, START, at, factors_of, json_lines, noise, random_bank, rpstream
from testbed.made_up import stream
from testbed.simulated_network import PINNED, replayed

from rpstream.bank.population import at_distance
from rpstream.bank.templates import Bank
from rpstream.coincidence.network import Network
from rpstream.injections.signals import Chirp
from rpstream.io.banks.factor_file import write_factors
from rpstream.io.strain import open_strain
from rpstream.io.strain.injected import Injected
from rpstream.model import default_model
from rpstream.pipeline.network.replay import with_candidates
from rpstream.pipeline.settings import Reconstructor, Settings
from rpstream.ranking.ranked_bank import RankedBank


def test_distances_and_volumes_are_those_of_astropy():
    redshifts = np.array([0.01, 0.3, 1.5])
    found, rates = at_distance(default_model().population, Planck18.luminosity_distance(redshifts).value)
    near, far = (redshifts * (1 + step) for step in (-1e-4, 1e-4))
    volume = (Planck18.comoving_volume(far) - Planck18.comoving_volume(near)).to("Gpc3").value
    volume /= np.log(Planck18.luminosity_distance(far) / Planck18.luminosity_distance(near)).value
    assert found == pytest.approx(redshifts, 0.01)
    assert rates * 31_557_600 == pytest.approx(volume * (1 + redshifts) ** 1.9, 0.02)


def test_a_marginal_signal_has_the_same_p_astro_early_and_late_in_a_run(heavy):
    chances, rate = [], RankedBank(heavy, default_model()).gaussian_rates(4.5).sum()
    for first in 190, 0:
        streams = {
            ifo: stream(heavy, ifo, first, 204, [(200.5, 0, 5.4, phase)], rate) for ifo, phase in (("H1", 0), ("L1", 3))
        }
        found = with_candidates(Network(heavy, streams, 1e-3, 8, 1, None), streams)
        chances += [one["p_astro"]["Terrestrial"] for one in found if one.get("end_time") == START + 200]
    early, late = chances
    assert 0.05 < late < 0.95 and early == pytest.approx(late, abs=0.1)


def test_a_source_that_the_population_lacks_is_not_terrestrial_when_it_is_loud():
    factors = factors_of(Bank.of(0.5, 0.5).resolved(100))
    streams = {ifo: stream(factors, ifo, 0, 8, [(4.5, 0, 12, phase)], 0) for ifo, phase in (("H1", 0), ("L1", 3))}
    (one,) = (one for one in with_candidates(Network(factors, streams, 1e-3, 8, 1, None), streams) if "far" in one)
    assert one["p_astro"]["BNS"] > 0.99


def test_a_signal_gets_its_class_in_the_source_frame():
    sources = {"BNS": (1.4, 1.4), "NSBH": (10, 1.4), "BBH": (35, 35)}
    factors = factors_of(Bank.of(*np.transpose(list(sources.values()))).resolved(30))
    chirps = [Chirp(at(62 + 8 * n), *masses, 12, CURVE, 30) for n, masses in enumerate(sources.values())]
    opposite = [replace(chirp, phase=np.pi) for chirp in chirps]  # The two detectors' arms are turned by a right angle.
    messages = replayed(factors, [Injected(noise(84), chirps), Injected(noise(84, ifo="L1"), opposite)], PINNED)
    found = [one for one in messages if one["type"] == "candidate" and one["snr"] > 14]
    for (kind, (mass1, mass2)), one in zip(sources.items(), found, strict=True):
        assert one["p_astro"][kind] > 0.8 and sum(one["p_astro"].values()) == pytest.approx(1)
        assert one["chirp_mass"] == pytest.approx((mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2)
        assert one["effective_distance"] == min(d["sigmasq"] ** 0.5 / d["snr"] for d in one["detectors"].values())


def test_noise_is_terrestrial(heavy):
    settings = PINNED.model_copy(update={"reconstructor": Reconstructor(snr_threshold=3.5)})
    messages = replayed(heavy, [noise(60, ifo=ifo) for ifo in ("H1", "L1")], settings, max_far=0.2)
    chances = [one["p_astro"]["Terrestrial"] for one in messages if one["type"] == "candidate"]
    assert len(chances) > 3 and min(chances) > 0.9


@pytest.mark.parametrize("pattern", ["strain/*LOSC_4_V2-1126259446-32.hdf5", "noise/*GW170823*"])
def test_real_mergers_are_black_holes_from_their_own_files(data, pattern, tmp_path):
    factors = factors_of(random_bank(200, (35, 65), (28, 45), 0.3))
    write_factors(path := tmp_path / "f.h5", factors.bank, factors.psd, factors.recipe, factors.groups)
    found = json_lines(rpstream("replay", *data.glob(pattern), "--factors", path, "--json").stdout, "candidate")
    assert max(found, key=lambda one: one["statistic"])["p_astro"]["BBH"] > 0.9


def test_gw170817_is_a_neutron_star_merger_in_both_ligo_detectors(data):
    factors = factors_of(Bank.of(1.3755 + 2e-4 * np.arange(-10, 11), 1.3755, 0.0, 0.0, 0, "TaylorF2").resolved(25))
    found = replayed(factors, open_strain(list(data.glob("strain/*-1187008867-32.hdf5"))), Settings())
    (one,) = (one for one in found if one["type"] == "candidate")
    assert one["ifos"] == ["H1", "L1"] and one["snr"] > 24 and one["p_astro"]["BNS"] > 0.9


def test_a_merger_that_one_detector_saw_is_astrophysical(data):
    found = replayed(
        factors_of(random_bank(100, (28, 40), (24, 33))), open_strain(list(data.glob("noise/*GW190630*"))), Settings()
    )
    (one,) = (one for one in found if one["type"] == "candidate")
    assert one["p_astro"]["BBH"] > 0.5 and one["far_is_extrapolated"]
