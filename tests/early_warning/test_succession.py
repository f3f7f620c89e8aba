"""Which candidates of several bands are of one signal."""

from itertools import permutations

import numpy as np
import pytest
from support import at
from testbed.candidates import candidate

from rpstream.pipeline.network.succession import Succession

LEADS = {"30 Hz": 50.0, "50 Hz": 12.0, "full": 0.0}


def found(bank, merger, mass=1.4, statistic=10.0, **fields):
    fields = {"id": f"{bank} {merger}", "bank": bank, "lead": LEADS[bank], "statistic": statistic} | fields
    return candidate(at(merger), mass1=mass, mass2=mass, **fields)


def links(*candidates, succession=None):
    succession = succession or Succession(list(LEADS))
    return {one["id"]: one["replaces"] for one in candidates if succession.admit(one)}


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_in_any_order_they_make_one_chain_that_ends_in_the_full_band(order):
    signal = found("30 Hz", 102, 1.42, statistic=30.0), found("50 Hz", 99.5), found("full", 100)
    chain = links(*(signal[number] for number in order))
    assert list(chain.values()) == [None, *list(chain)[:-1]] and list(chain)[-1] == "full 100"
    assert len(chain) == sum(number == max(order[: place + 1]) for place, number in enumerate(order))


def test_other_times_and_masses_are_other_signals():
    chain = links(found("50 Hz", 100), found("full", 100.1, mass=30), found("full", 98), found("full", 100.2, mass=1.6))
    assert list(chain.values()) == [None] * 4


def test_overlapping_signals_keep_their_own_chains():
    rng, events = np.random.default_rng(0), []
    for number, merger in enumerate(100 + 12 * np.arange(30)):
        mass = rng.uniform(1, 2)
        for bank, lead in LEADS.items():
            predicted = merger + rng.uniform(-0.03, 0.03) * lead
            events.append((merger - lead, found(bank, predicted, mass * rng.uniform(0.99, 1.01), id=(number, bank))))
    chain = links(*(one for _, one in sorted(events, key=lambda event: event[0])))
    before = {"50 Hz": "30 Hz", "full": "50 Hz"}
    assert len(chain) == 90
    assert all(old == ((number, before[bank]) if bank in before else None) for (number, bank), old in chain.items())


def test_a_band_may_better_its_own_and_the_main_band_is_never_withheld():
    chain = links(
        found("50 Hz", 100),
        found("50 Hz", 101, statistic=5.0),
        found("50 Hz", 100.5, statistic=20.0),
        found("full", 99),
        found("full", 100.1, statistic=50.0),
        found("full", 101.2),
        found("full", 100.11, statistic=60.0, replaces="full 100.1"),
    )
    assert chain == {
        "50 Hz 100": None,
        "50 Hz 100.5": "50 Hz 100",
        "full 99": "50 Hz 100.5",
        "full 100.1": "full 99",
        "full 101.2": None,
        "full 100.11": "full 100.1",
    }


def test_one_band_is_left_as_it_is():
    both = found("50 Hz", 100), found("50 Hz", 101, statistic=5.0)
    assert list(links(*both, succession=Succession(["50 Hz"])).values()) == [None, None]
