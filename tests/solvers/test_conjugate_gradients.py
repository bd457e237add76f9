"""Conjugate gradients against a dense solve."""

import numpy as np
from numpy.testing import assert_allclose

from ordjax._backend import route
from ordjax._kernels.arithmetic import apply
from ordjax._solvers.conjugate_gradients import conjugate_gradients


def test_each_system_of_a_batch_ends_in_its_own_way():
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(9, 6)), rng.normal(size=(4, 6))
    matrices = np.array([1, 1, -1, 1])[:, None, None] * (root.T @ root)
    right[1], right[3, 0] = 0, np.nan

    def solve(steps):
        with route():
            return conjugate_gradients(
                lambda x: apply(matrices, x), lambda x: x / 9, right, reduction=1e-24, max_steps=steps
            )

    solution, converged = solve(50)
    assert_allclose(solution[:2], np.linalg.solve(matrices[0], right[:2].T).T, rtol=1e-9)
    assert converged.ravel().tolist() == [True, True, False, False]
    assert not solve(2)[1][0]
