from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import Planck18
from support import CURVE, at, factors_of, json_lines, noise, random_bank, rpstream
from testbed.simulated_network import PINNED, replayed

from rpstream.bank.templates import Bank
from rpstream.coincidence.background import Tally
from rpstream.coincidence.population import at_distance
from rpstream.coincidence.significance import pair_density
from rpstream.injections.signals import Chirp
from rpstream.io.banks.factor_file import write_factors
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.settings import Reconstructor


def test_distances_and_volumes_are_those_of_astropy():
    redshifts = np.array([0.01, 0.3, 1.5])
    found, rates = at_distance(Planck18.luminosity_distance(redshifts).value)
    near, far = (redshifts * (1 + step) for step in (-1e-4, 1e-4))
    volume = (Planck18.comoving_volume(far) - Planck18.comoving_volume(near)).to("Gpc3").value
    volume /= np.log(Planck18.luminosity_distance(far) / Planck18.luminosity_distance(near)).value
    assert found == pytest.approx(redshifts, 0.01)
    assert rates * 31_557_600 == pytest.approx(volume * (1 + redshifts) ** 1.9, 0.02)


@pytest.mark.parametrize("slope", [0.7, 1])
def test_the_noise_density_goes_on_past_the_slides(slope):
    tally = Tally.of(1e4, np.random.default_rng(0).exponential(1 / slope, 20_000))
    for statistic in 3, 12:
        far = (tally.count(statistic) + 1) / 1e4
        assert pair_density(statistic, far, tally) == pytest.approx(2 * slope * np.exp(-slope * statistic), 0.8)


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
