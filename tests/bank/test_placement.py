import lalsimulation
import numpy as np
import pytest
from pycbc.filter import match
from pycbc.types import FrequencySeries
from pycbc.waveform import get_fd_waveform

from rpstream.bank.placement import place_bank
from rpstream.bank.placement.matching import WaveformMatcher
from rpstream.bank.space import Space
from rpstream.bank.templates import Bank
from rpstream.errors import InputError
from rpstream.noise.psd import Psd

FREQUENCIES = np.geomspace(10, 1024, 500)
PSD = Psd(FREQUENCIES, np.vectorize(lalsimulation.SimNoisePSDaLIGOZeroDetHighPower)(FREQUENCIES))
DELTA_F = 0.25
BINS = 4097


def place(mass1=(30, 40), mass2=(30, 40), max_spin=0.0, f_low=20.0, **settings):
    return place_bank(Space(mass1, mass2, max_spin, f_low=f_low), PSD, **settings)


def full_waveform(bank, row):
    waveform, _ = get_fd_waveform(
        **{name: column[row].item() for name, column in bank.columns().items()}, delta_f=DELTA_F
    )
    waveform.resize(BINS)
    return waveform


def fitting_factors(signals, bank, f_low):
    """PyCBC's match of full waveforms. Our own matcher only picks the template, so it cannot flatter."""
    signals, bank = signals.resolved(f_low), bank.resolved(f_low)
    psd = FrequencySeries(PSD.at(np.arange(BINS) * DELTA_F), DELTA_F)
    matcher = WaveformMatcher(PSD, f_low)
    templates = matcher.features(bank)
    factors = []
    for row, features in enumerate(matcher.features(signals)):
        best = np.argmax(matcher.match(templates, features[None]))
        pair = full_waveform(signals, row), full_waveform(bank, best)
        factors.append(match(*pair, psd, f_low, 1000, subsample_interpolation=True)[0])
    return np.array(factors)


@pytest.mark.parametrize(
    ("mass1", "mass2", "max_spin", "f_low", "most_templates"),
    [
        pytest.param((80, 200), (80, 200), 0.9, 15, 60, id="heavy"),
        pytest.param((10, 14), (6, 8), 0.3, 30, 750, id="middle"),
        pytest.param((1.65, 1.75), (1.65, 1.75), 0.05, 45, 500, id="neutron stars"),
        pytest.param((2.8, 3.2), (2.0, 2.1), 0.05, 45, 500, id="both waveforms"),
    ],
)
def test_a_small_bank_covers_random_signals(mass1, mass2, max_spin, f_low, most_templates):
    bank = place(mass1, mass2, max_spin=max_spin, f_low=f_low)
    rng = np.random.default_rng(1)
    signals = Bank.of(rng.uniform(*mass1, 200), rng.uniform(*mass2, 200), *rng.uniform(-max_spin, max_spin, (2, 200)))
    factors = fitting_factors(signals, bank, f_low)
    assert np.mean(factors >= 0.97) >= 0.98
    assert factors.min() > 0.955
    assert len(bank) <= most_templates


@pytest.mark.parametrize(
    ("mass1", "mass2"),
    [((20, 25), (40, 50)), ((30, 45), (35, 50)), ((25, 60), (38, 40)), ((30, 30), (20, 40))],
    ids=["swapped", "overlapping", "nested", "one fixed"],
)
def test_rows_are_ordered_and_inside_the_range(mass1, mass2):
    bank = place(mass1, mass2, max_spin=0.2)

    def inside(first, second):
        return (np.clip(first, *mass1) == first) & (np.clip(second, *mass2) == second)

    assert np.all(inside(bank.mass1, bank.mass2) | inside(bank.mass2, bank.mass1))
    assert np.all(bank.mass1 >= bank.mass2)
    assert np.abs([bank.spin1z, bank.spin2z]).max() <= 0.2
    assert np.all(np.diff(bank.chirp_mass) >= 0)
    assert set(bank.f_lower) == {20}
    assert set(bank.approximant) == {""}


@pytest.mark.parametrize(("light", "heavy"), [(1.3, 1.4), (3, 3), (10, 30)])
def test_a_single_binary_gets_one_template(light, heavy):
    bank = place((light, light), (heavy, heavy))
    assert (bank.mass1.tolist(), bank.mass2.tolist()) == ([heavy], [light])


def test_a_higher_minimal_match_takes_more_templates():
    assert len(place(minimal_match=0.99)) > len(place(minimal_match=0.9))


def test_the_seed_alone_decides_the_bank():
    first, again, other = (place((1.4, 1.41), (1.4, 1.41), seed=seed).mass1 for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_progress_is_the_only_side_effect(capfd):
    state = np.random.get_state()  # noqa: NPY002
    counts = []
    bank = place((2.99, 3.01), (2.5, 2.5), f_low=45, progress=counts.append)
    assert counts == sorted(counts)
    assert counts[-1] == len(bank)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mass1": (np.nan, 30)}, "--mass1.*finite"),
        ({"mass1": (30, np.inf)}, "--mass1.*finite"),
        ({"mass2": (0, 30)}, "--mass2.*positive"),
        ({"mass2": (40, 30)}, "--mass2.*lower mass must come first"),
        ({"mass2": (2e30, 4e30)}, "--mass2.*give solar masses"),
        ({"max_spin": -0.1}, "--spin.*0 to 1"),
        ({"max_spin": 1.1}, "--spin.*0 to 1"),
        ({"max_spin": np.nan}, "--spin.*0 to 1"),
        ({"minimal_match": 1}, "--minimal-match.*below 1"),
        ({"minimal_match": 0}, "--minimal-match.*above 0"),
        ({"f_low": np.nan}, "--f-low.*above 0"),
        ({"f_low": 2000}, "--f-low.*below 1000"),
        ({"f_low": 5}, "--f-low.*PSD covers 10 to"),
        ({"mass1": (30, 2000)}, "--f-low.*2000 and 40 solar masses merges at"),
    ],
)
def test_a_bad_range_names_its_flag_and_cause(settings, message):
    with pytest.raises(InputError, match=message):
        place(**settings)
