import numpy as np
import pytest

from rpstream.ranking.triggers import best_of_each


@pytest.mark.parametrize("count", [0, 1, 50, 2000])
def test_the_best_of_each_cell_is_the_first_of_its_highest(count):
    random = np.random.default_rng(count)
    cells, statistic = random.integers(-20, 20, count), random.choice([1, 2, 3, -np.inf, np.nan], count)
    order = np.lexsort((-statistic, cells))
    expected = order[np.unique(cells[order], return_index=True)[1]]
    np.testing.assert_array_equal(best_of_each(cells, statistic), expected)
