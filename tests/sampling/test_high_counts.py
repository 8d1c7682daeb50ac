"""Scans whose posterior is far narrower than the chains' first scatter."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torchpet as tp
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.reporting.verdict import convergence_verdict
from torchpet.sampling.course import Course
from torchpet.sampling.preconditioner import Multilevel
from torchpet.sampling.tuning.dense import is_dense, whitened
from torchpet.sampling.warm_up import WarmUp
from torchpet.selection.stages import stages_before
from torchpet.simulation.phantoms import phantom_labels

pytestmark = pytest.mark.filterwarnings("ignore::torchpet.InputWarning")


@pytest.mark.parametrize(("counts", "labelled"), [(1e8, True), (1e10, False)])
@torch.no_grad()
def test_the_chains_arrive_at_the_total_of_the_counts(counts, labelled):
    scan = tp.simulate("body", image_size=12, pixel_size=4.0, views=12, counts=counts, fwhm=6.0)
    anatomy = tp.Anatomy(phantom_labels("body", 12).clip(0, 3), error=0) if labelled else None
    model = tp.posterior(
        scan, operator=tp.Radon(6.0), anatomy=anatomy, learn=False, dtype=torch.float32
    )
    posterior = model._posterior
    warm_up = WarmUp(posterior, stages_before(tp.HMC(), 16, posterior, learn=True), seed=0)
    warm_up.finish()
    at = warm_up.stage.chains.position
    expected = next(posterior.data.expected(posterior.activity(at["z"], at), at))[1]
    totals = expected.sum((1, 2), dtype=torch.float64).numpy()
    assert np.abs(totals - scan.counts.sum()).max() < 10 * counts**0.5


@torch.no_grad()
def test_a_dense_inverse_mass_inverts_the_hessian_and_draws_from_itself():
    """With u = exp z near 1 and a = M u counts, H is Mᵀ diag(1 / a) M plus the prior's part."""
    generator, blur = (
        torch.Generator().manual_seed(0),
        np.exp(-(np.subtract.outer(*[range(4)] * 2) ** 2) / 2),
    )
    matrix = 1e5 * np.kron(blur, blur)
    scan = tp.Scan(matrix.sum(1).reshape(4, 4), np.arange(4.0), np.arange(4.0), tp.Grid((4, 4)))
    parts = tp.Matrix(sparse.csr_matrix(matrix)), tp.Exp(1.0), tp.Matern(1e-3, 1.0, 0.0)
    target = Target(assemble(scan, *parts, dtype=torch.float64))
    units = torch.eye(16, dtype=torch.float64).reshape(16, 4, 4)
    hessian = matrix.T @ (matrix / matrix.sum(1)[:, None])
    hessian += target.gaussian.gradient(units).flatten(1).numpy()

    z = 1e-3 * torch.randn(16, 4, 4, generator=generator, dtype=torch.float64)
    mass = Multilevel(target.gaussian).learnt(target.gradient(z), 1.0)
    assert not is_dense(mass)
    for _ in range(3):
        mass = whitened(mass, target, 0 * z)
    assert is_dense(mass)
    root = np.linalg.cholesky(hessian)
    np.testing.assert_allclose(
        root.T @ mass(units).flatten(1).numpy() @ root, np.eye(16), atol=0.05
    )
    white = mass.draw(z.new_zeros(20_000, 4, 4), generator).flatten(1).numpy() @ root
    np.testing.assert_allclose(np.cov(white.T), np.eye(16), atol=0.1)


def test_chains_that_do_not_move_are_not_told_to_run_longer():
    slow = {
        "converged": False,
        "ess_min": 17,
        "rhat_max": 3.0,
        "target_ess": 400,
        "acceptance": 0.9,
    }
    assert "lengthen" in convergence_verdict(slow).advice
    course = Course()
    course.add(100, need=1000)
    for stuck in ({"acceptance": 0.0}, {"notes": [course.trouble]}):
        advice = convergence_verdict(slow | stuck).advice
        assert "lengthen" not in advice and "data.image_size" in advice
