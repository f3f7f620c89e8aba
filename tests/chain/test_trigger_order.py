import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpstream.ranking.triggers import in_order, strongest

# Few ranks, so that ties are common; times and templates reach the longest stride and the largest bank.
TRIGGERS = st.lists(
    st.tuples(st.sampled_from([0, 1, 2, 8 * 10**9]), st.sampled_from([0, 1, 7, 2 * 10**7]), st.integers(5, 8)),
    unique_by=lambda one: one[:2],
)


def columns(triggers):
    times, templates, ranks = np.array(triggers, np.int64).reshape(-1, 3).T
    ranks = ranks.astype(np.float32)
    return {
        "time_ns": times + 1_400_000_000 * 10**9,
        "template_id": templates.astype(np.int32),
        "snr": ranks,
        "ranking_snr": ranks,
    }


@given(TRIGGERS, st.integers(1, 12))
def test_the_cap_keeps_the_best_and_breaks_ties_by_template_and_time(triggers, limit):
    best = sorted(triggers, key=lambda one: (-one[2], one[1], one[0]))[:limit]
    np.testing.assert_equal(
        strongest(columns(triggers), limit, "ranking_snr"), columns([one for one in triggers if one in best])
    )


@given(TRIGGERS)
def test_triggers_are_ordered_by_time_and_then_template(triggers):
    found = columns(triggers)
    assert [triggers[row] for row in in_order(found["time_ns"], found["template_id"])] == sorted(triggers)
