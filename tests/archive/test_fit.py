"""`rpstream fit`."""

import numpy as np
import pytest
from igwn_segments import segment, segmentlist
from support import at
from testbed.made_up import table

from rpstream.coincidence.noise_model import Regions
from rpstream.model import default_model
from rpstream.ranking.ranked_bank import RankedBank
from rpstream.training.examples import Examples, within
from rpstream.training.signal_tests import fitted_tests, gain_in_found
from rpstream.training.tail import checked_tail, fitted_tail

SECONDS = 100_000


def examples(heavy, glitches=(), scatter=0.0):
    """Stationary noise and 2,000 injections, whose measured variance has only scatter."""
    rng, searched = np.random.default_rng(0), segmentlist([segment(at(0), at(SECONDS))])
    planted = [(time, 0, snr, 0) for time, snr in zip(np.arange(2000) * 50.0, rng.uniform(5, 8, 2000), strict=True)]
    noise, injected = (
        within(table(heavy, "H1", 0, SECONDS, glitches, 1), searched),
        table(heavy, "H1", 0, SECONDS, planted, 0),
    )
    for one in noise, injected:
        count = len(one["snr"])
        one.update(detector=np.zeros(count, int), log_weight=np.zeros(count), variance=rng.normal(1, scatter, count))
    return Examples(noise, [searched], injected | {"injection": np.arange(2000)}, injected["time_ns"])


def test_a_feature_that_is_only_scatter_loses_its_weight_and_the_gain_holds_on_the_other_half(heavy):
    made_up, start = (
        examples(heavy, scatter=0.08),
        default_model().signal_tests.model_copy(update={"variance_weight": 1.3}),
    )
    assert made_up.half(0).seconds + made_up.half(1).seconds == SECONDS
    fitted = fitted_tests(made_up.half(0), start)
    gain, error = gain_in_found(made_up.half(1), fitted, start)
    assert fitted.variance_weight <= 0.35 and fitted.chisq_weight == start.chisq_weight and gain > 2 * error > 0


def test_the_tail_of_one_half_predicts_the_other(heavy):
    rng = np.random.default_rng(1)
    glitches = [(rng.uniform(0, SECONDS), rng.integers(300), 7 + rng.exponential(1.5), 0) for _ in range(600)]
    made_up, model = examples(heavy, glitches), default_model()
    regions, (fitted_to, held_out) = Regions(RankedBank(heavy, model)), (made_up.half(0), made_up.half(1))
    noise = fitted_tail(model.noise, regions, fitted_to.noise_events(model.signal_tests), fitted_to.seconds)
    before, after = (
        checked_tail(one, regions, held_out.noise_events(model.signal_tests), held_out.seconds)
        for one in (model.noise, noise)
    )
    assert [one.expected for one in after] == pytest.approx([one.seen for one in after], rel=0.4)
    assert before[-1].expected < 0.1 * before[-1].seen
