"""The projector of oblique sinograms, against a closed form, its twin and its adjoint."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from torchpet import Grid, InputError, ObliqueSinograms, Poisson, Radon, Scan
from torchpet.kernels.layout import plain_twins
from torchpet.model.data.binned import BinnedData
from torchpet.model.data.oblique import ObliqueData
from torchpet.model.data_term import data_term_of
from torchpet.model.forward.additive import LinearTerm
from torchpet.model.forward.model import Parts
from torchpet.model.unknowns import Unknown


class Trends(LinearTerm):
    def __init__(self):
        super().__init__()
        self.levels = Unknown("levels", 0.5, 0.2, shape=(2,), positive=True)

    def bases_for(self, scan):
        x, _, z = np.moveaxis(scan.geometry.lines()[0], -1, 0)
        return torch.tensor(np.stack([1.1 + np.sin(x), 1.1 + np.cos(z)]))

    def amplitudes(self):
        return self.levels.value


def some_geometry(random, tof, step, spread=(0.02, 1.0, 0.03, 1.0), reach=30):
    return ObliqueSinograms(
        random.uniform(-7, 7, (5, 1)) + random.normal(0, 0.02, (5, 9)),
        np.linspace(-reach, reach, 9),
        [-0.3, 0.0, 0.2],
        random.normal(0, 1, (3, 1)) + (np.arange(13) - 6) * step,
        *((np.array([-20.0, 5.0, 30.0]), 40.0, 25.0) if tof else ()),
        line_spread=spread,
    )


@pytest.mark.parametrize("tof, step, chains", [(False, 2, 1), (True, 7, 19), (False, 9, 16)])
def test_kernel_twin_and_adjoint_agree(tof, step, chains):
    grid, geometry = (
        Grid((7, 10, 12), 4.0, 3.0),
        some_geometry(np.random.default_rng(step), tof, step),
    )
    lines, generator = geometry.projection(grid), torch.Generator().manual_seed(0)
    image = torch.rand(chains, *grid.shape, generator=generator)
    values = torch.rand(chains, *geometry.shape, generator=generator)
    there, back = lines.project(image), lines.back_project(values)
    torch.testing.assert_close(there, lines.project(image.double()).float(), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(
        back, lines.back_project(values.double()).float(), rtol=1e-4, atol=1e-4
    )
    assert (there * values).sum().item() == pytest.approx((back * image).sum().item(), rel=1e-5)
    torch.testing.assert_close(
        geometry.subset(slice(1, None, 2)).projection(grid).project(image), there[:, 1::2]
    )


@pytest.mark.parametrize("tof, step", [(False, 1.5), (True, 3.0)])
def test_a_gaussian_blob_has_its_closed_form_with_the_declared_blur(tof, step):
    grid, sd, centre = Grid((30, 48, 48), 2.0, 2.0), 4.0, np.array([14.0, -11.0, 2.0])
    spread = (0.08, 1.5, 0.08, 1.0)
    geometry = some_geometry(np.random.default_rng(1), tof, step, spread, reach=20)
    z, y, x = (
        (i - (n - 1) / 2) * 2.0 for i, n in zip(np.indices(grid.shape), grid.shape, strict=True)
    )
    image = np.exp(
        -((x - centre[0]) ** 2 + (-y - centre[1]) ** 2 + (z - centre[2]) ** 2) / (2 * sd**2)
    )
    found = geometry.projection(grid).project(torch.tensor(image[None]).float())[0].numpy()

    angle, s = (a[:, :, None, None, None] for a in (geometry.angles, geometry.positions))
    slope, height = geometry.slopes[:, :, None, None], geometry.heights[:, None]
    across = centre[0] * np.cos(angle) + centre[1] * np.sin(angle)
    depth = centre[1] * np.cos(angle) - centre[0] * np.sin(angle)
    own = 4.0 * np.array(geometry.interpolation_variances(grid))
    expected = 0
    for along in depth + np.linspace(-5, 5, 101).reshape(-1, 1, 1, 1, 1, 1) * sd:
        wide = np.sqrt(sd**2 + own[1] + spread[1] ** 2 + (spread[0] * along) ** 2)
        tall = np.sqrt(sd**2 + own[0] + spread[3] ** 2 + (spread[2] * along) ** 2)
        density = norm.pdf(along, depth, sd) * norm.pdf(s, across, wide)
        density = density * norm.pdf(height + slope * along, centre[2], tall)
        if tof:
            off = geometry.tof[:, None] - along * np.hypot(1, slope)
            density = density * np.subtract(*norm.cdf([off + 12.5, off - 12.5], 0, 40 / 2.3548))
        expected = expected + density * np.hypot(1, slope) * 0.1 * sd * (2 * np.pi) ** 1.5 * sd**3
    assert np.abs(found - expected).max() < 0.03 * expected.max()
    assert found.sum() == pytest.approx(expected.sum(), rel=0.005)


@pytest.mark.parametrize("tof", [False, True])
def test_the_fused_passes_give_what_the_blocks_do(tof):
    random = np.random.default_rng(2)
    grid, geometry = Grid((7, 10, 12), 4.0, 3.0), some_geometry(random, tof, 2)
    mask = random.random(geometry.shape) < 0.9
    mask[0, 3] = mask[:, :, 0, :, :4] = False
    data = {"factors": random.random(geometry.shape), "background": 0.3, "mask": mask}
    scan = Scan(random.poisson(2, geometry.shape), geometry=geometry, grid=grid, **data)
    parts = Parts(Radon(fwhm=5), Poisson(), allow_for_pixels=True)
    image = torch.tensor(random.random((18, *grid.shape))).float()

    def answers(term):
        both = term.evaluate(image, value=True, gradient=True)
        others = (
            term.sensitivity(),
            term.back_projected_ratio(image),
            term.hessian(image[:1])(image),
        )
        return (*both, term(image), *others)

    fused = answers(ObliqueData(scan, parts))
    with plain_twins():
        torch.testing.assert_close(fused, answers(BinnedData(scan, parts)), rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize(
    "tof, step, operator",
    [
        (False, 2, Radon(fwhm=5)),
        (True, 7, Radon(fwhm=4, fwhm_sd=0.2, fwhm_growth=0.05)),
        (False, 4, Radon()),
    ],
)
def test_skipping_the_air_changes_nothing_within_the_support(tof, step, operator):
    random = np.random.default_rng(step)
    grid, geometry = Grid((22, 26, 24), 4.0, 3.0), some_geometry(random, tof, step, reach=45)
    scan = Scan(random.poisson(2, geometry.shape), geometry=geometry, grid=grid, background=0.3)
    term = ObliqueData(scan, Parts(operator, Poisson(), allow_for_pixels=True))
    support = torch.zeros(grid.shape, dtype=torch.bool)
    support[3:9, 4:9, 5:11] = support[14:17, 15:19, 12:15] = support[21, 12, 0] = True
    image = torch.tensor(random.random((18, *grid.shape))).float() * support

    def answers():
        value, gradient = term.evaluate(image, value=True, gradient=True)
        quick = term.evaluate(image, value=False, gradient=True)[1]
        backs = gradient, quick, term.back_projected_ratio(image), term.hessian(image[:1])(image)
        assert all(back.isfinite().all() for back in backs)
        return value, *(back * support for back in backs), gradient.count_nonzero()

    *whole, everywhere = answers()
    term.restrict(support)
    *restricted, near = answers()
    torch.testing.assert_close(restricted, whole, rtol=2e-5, atol=2e-4)
    assert near < everywhere

    image, support = image * 0, support & False
    empty = answers()[0]
    term.restrict(support)
    torch.testing.assert_close(answers()[0], empty)


@pytest.mark.parametrize("tof, sd, terms", [(False, 0.2, 1), (True, 0.0, 1), (False, 0.2, 0)])
def test_the_fused_pass_samples_amplitudes_as_the_blocks_do(tof, sd, terms, monkeypatch):
    monkeypatch.setattr("torchpet.scan.geometry.PIECE", 800)
    random = np.random.default_rng(3)
    grid, geometry = Grid((7, 10, 12), 4.0, 3.0), some_geometry(random, tof, 2)
    factors, background, chance = random.random((3, *geometry.shape))
    data = {"factors": factors, "background": background + 0.1, "mask": chance < 0.9}
    scan = Scan(random.poisson(2, geometry.shape), geometry=geometry, grid=grid, **data)
    parts = Parts(Radon(), Poisson(sd, [Trends()] * terms))
    support = torch.zeros(grid.shape, dtype=torch.bool)
    support[1:4, 2:6, 3:7] = True
    image = torch.tensor(random.random((18, *grid.shape))).float() * support
    fused = data_term_of(scan, parts.operator, parts.likelihood)
    assert isinstance(fused, ObliqueData) and len(fused.likelihoods) > 1
    fused.restrict(support)
    shapes = {name: (18, *unknown.shape) for name, unknown in fused.unknowns.by_name.items()}
    at = {name: torch.tensor(random.normal(size=shape)).float() for name, shape in shapes.items()}

    def answers(term):
        into = {name: torch.ones_like(white) for name, white in at.items()}
        gradient = term.evaluate(image, at, value=False, gradient=True, into=into)[1]
        backs = gradient * support, term.back_projected_ratio(image, at) * support
        return *backs, into, term(image, at), term(image), term.background_total(at)

    found = answers(fused)
    with plain_twins():
        torch.testing.assert_close(found, answers(BinnedData(scan, parts)), rtol=2e-4, atol=1e-3)


@pytest.mark.parametrize(
    "change, named",
    [
        ({"axial_positions": [0, 1, 3]}, "even step"),
        ({"axial_positions": [2, 1, 0]}, "even step"),
        ({"view_angles": [np.nan]}, "view_angles"),
        ({"segment_slopes": np.zeros((5, 2))}, "segment_slopes"),
        ({"tof_offsets": [0.0]}, "tof_fwhm"),
        ({"line_spread": [1, 2]}, "line_spread"),
    ],
)
def test_a_wrong_array_is_named(change, named):
    good = {
        "view_angles": [0],
        "radial_positions": [0, 1],
        "segment_slopes": [0],
        "axial_positions": [0],
    }
    with pytest.raises(InputError, match=named):
        ObliqueSinograms(**good | change)
