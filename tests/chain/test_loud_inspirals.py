import math

import numpy as np
from support import CURVE, at, factors_of, noise, random_bank, search

from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected


def test_a_flood_is_cut_and_counted_and_its_best_trigger_is_kept():
    factors = factors_of(random_bank(3000, (4, 6), (3, 5), spin=0.3, f_low=35))
    strain = Injected(noise(24), [Chirp(at(18.3), 5, 4, 150, CURVE, 35)])
    whole, cut = (search(factors, strain, CURVE, reconstructor={"flood_budget": one}) for one in (math.inf, 200))

    shared = search(factors, strain, CURVE, lanes=3, reconstructor={"flood_budget": 200})
    np.testing.assert_equal(shared.triggers, cut.triggers)
    assert len(cut.triggers["snr"]) < len(whole.triggers["snr"]) / 2
    best = [one.triggers["snr"].argmax() for one in (whole, cut)]
    for column in "snr", "time_ns", "template_id":
        assert cut.triggers[column][best[1]] == whole.triggers[column][best[0]]
    assert max(one["snr"] for one in cut.events) > 0.97 * max(one["snr"] for one in whole.events)
    flooded = [one for one in cut.of("status") if one["flooded"]]
    assert flooded and all(at(8) < one["stop_ns"] < at(22) and one["flood_threshold"] > 4.5 for one in flooded)
    assert not any(one["flooded"] or one["flood_threshold"] for one in whole.of("status"))
