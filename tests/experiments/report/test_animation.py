import numpy as np

import jaxsos
from jaxsos.experiments._report.animation import _sides


def test_a_variable_that_is_searched_by_its_logarithm_is_drawn_so():
    box = jaxsos.Bounds(np.array([1e-4, -1]), np.array([1.0, 1]), log=[True, False])
    sides = _sides(jaxsos.Problem(np.sum, box), np.full((1, 1, 2), 0.5), 3)
    np.testing.assert_allclose(sides, [[1e-4, 1e-2, 1], [-1, 0, 1]])
