from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CURVE, at, factors_of, noise, random_bank, rpstream, search

from rpstream.bank.prior import prior_weights
from rpstream.bank.templates import Bank
from rpstream.errors import InputError
from rpstream.injections.signals import Chirp
from rpstream.io.banks import read_bank
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.strain.injected import Injected
from rpstream.model import default_model
from rpstream.ranking.thresholds import group_thresholds

POPULATION = default_model().population


@given(st.integers(1, 200), st.floats(0.1, 300), st.floats(0, 1))
def test_the_default_is_a_distribution_that_rules_nothing_out(count, mass, spin):
    weights = prior_weights(random_bank(count, (mass, 3 * mass), (0.1, mass), spin), POPULATION)
    assert weights.sum() == pytest.approx(1) and weights.min() >= 0.0499 / count


def test_more_templates_in_a_region_share_its_weight():
    light, dense, heavy = (
        random_bank(count, masses, masses) for count, masses in [(300, (10, 14)), (3000, (10, 14)), (100, (30, 50))]
    )
    shares = [
        prior_weights(Bank.of(np.append(heavy.mass1, part.mass1), np.append(heavy.mass2, part.mass2)), POPULATION)[
            :100
        ].sum()
        for part in (light, dense)
    ]
    assert shares[0] > 0.6 and shares[1] == pytest.approx(shares[0], abs=0.06)


def test_a_banks_own_weights_reach_the_factors_and_choose_the_template(tmp_path):
    (tmp_path / "bank.csv").write_text("mass1,mass2,Prior_Weight\n36,29,1\n36.2,29,250\n")
    rpstream("factorize", "bank.csv", "--psd", "aLIGOZeroDetHighPower", "-o", "f.h5", cwd=tmp_path)
    factors, strain = read_factors(tmp_path / "f.h5"), Injected(noise(24), [Chirp(at(12), 36, 29, 10, CURVE, 20)])
    np.testing.assert_allclose(prior_weights(factors.bank, POPULATION), [1 / 251, 250 / 251])
    other = factors_of(replace(factors.bank, prior_weight=np.array([250.0, 1])))
    assert [search(one, strain, CURVE).events[0]["template_id"] for one in (factors, other)] == [1, 0]


@pytest.mark.parametrize("weight", ["0", "-1", "nan"])
def test_a_weight_must_be_positive(tmp_path, weight):
    (tmp_path / "bank.csv").write_text(f"mass1,mass2,prior_weight\n36,29,1\n30,29,{weight}\n")
    with pytest.raises(InputError, match=r"row 1 \(line 3\): prior_weight is"):
        read_bank(tmp_path / "bank.csv")


def test_thresholds_follow_the_prior_up_to_the_highest():
    light, heavy = random_bank(40, (3, 3.2), (3, 3.2), f_low=35), random_bank(40, (30, 40), (30, 40), f_low=35)
    bank = replace(Bank.joined([light, heavy]), prior_weight=np.repeat([1e-6, 1], 40))
    factors, keys = factors_of(bank), {"snr_threshold": 3.5, "highest_snr_threshold": 4.2}
    assert set(group_thresholds(factors, prior_weights(bank, POPULATION), 4.5, None)) == {4.5}
    triggers = search(factors, noise(64), CURVE, reconstructor=keys).triggers
    is_light = triggers["template_id"] < 40
    assert 4.2 <= triggers["snr"][is_light].min() < 4.3 and 3.5 <= triggers["snr"][~is_light].min() < 3.6
