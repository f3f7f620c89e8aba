"""Ways to damage bytes and values."""

import numpy as np
from hypothesis import strategies as st

edits = st.lists(st.tuples(st.integers(0, 2**24), st.integers(0, 255)), min_size=1, max_size=4)

values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text("a<$f8", max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab", max_size=1), inner, max_size=2),
    max_leaves=4,
)


def damaged(content, changes):
    """Only bytes that are not zero change, as the rest is mostly padding."""
    result = np.frombuffer(content, np.uint8).copy()
    used = np.flatnonzero(result)
    for place, value in changes:
        result[used[place % len(used)]] = value
    return result.tobytes()
