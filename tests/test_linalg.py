"""The matrix-free solvers, against dense linear algebra and closed forms."""

import numpy as np
import torch
from scipy import linalg

from torchpet.linalg import (
    block_subspace_iteration,
    conjugate_gradients,
    directional_derivative,
    hessian_product,
    subspace_iteration,
)


def drawn(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def with_eigenvalues(values):
    axes = torch.linalg.qr(drawn(len(values), len(values), seed=1)).Q
    return axes * torch.as_tensor(values) @ axes.T


def test_conjugate_gradients_solve_each_right_side_even_one_of_zeros():
    matrix, right = with_eigenvalues(np.linspace(1, 9, 6)), drawn(3, 6)
    right[1] = 0
    solve = (lambda x: x @ matrix, right, lambda r: r / matrix.diagonal())
    solution, decrease = conjugate_gradients(*solve, 6)
    exact = torch.linalg.solve(matrix, right.T).T
    torch.testing.assert_close((solution, decrease), (exact, (right * exact).sum(1)))
    early = conjugate_gradients(*solve, 6, lambda decreases: len(decreases) > 2)
    torch.testing.assert_close(early, conjugate_gradients(*solve, 2))


def test_subspace_iteration_finds_the_leading_eigenpairs():
    matrix = with_eigenvalues(3.0 ** -np.arange(12))
    found = subspace_iteration(lambda rows: rows @ matrix, drawn(6, 12), 6)
    np.testing.assert_allclose(found.values[:3], [1, 1 / 3, 1 / 9], rtol=1e-6)
    overlaps = found.vectors(3) @ torch.linalg.eigh(matrix).eigenvectors[:, [-1, -2, -3]]
    np.testing.assert_allclose(overlaps.abs(), np.eye(3), atol=1e-6)


def test_with_a_preconditioner_it_solves_the_generalised_problem():
    matrix, scales = with_eigenvalues(3.0 ** -np.arange(12)), torch.linspace(1, 3, 12).double()
    (found,) = block_subspace_iteration(
        lambda blocks: [blocks[0] @ matrix], [drawn(6, 12)], 8, lambda blocks: [blocks[0] * scales]
    )
    exact = linalg.eigvalsh(matrix, np.diag(1 / scales.numpy()))[::-1]
    np.testing.assert_allclose(found.values[:3], exact[:3], rtol=1e-6)
    np.testing.assert_allclose(found.duals(3) @ found.vectors(3).T, np.eye(3), atol=1e-8)


def test_finite_differences_hold_for_directions_of_any_length():
    x, directions = drawn(1, 5), drawn(3, 5, seed=2) * torch.tensor([[1e-6], [0], [1e6]])
    exact = x.exp() * directions
    np.testing.assert_allclose(hessian_product(torch.exp, x, 1e-4)(directions), exact, rtol=1e-4)
    (central,) = directional_derivative(lambda x: [x.exp()], [x], [directions], 1e-3)
    np.testing.assert_allclose(central, exact, rtol=1e-6)
