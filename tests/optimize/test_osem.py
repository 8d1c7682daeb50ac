import numpy as np
import pytest
import torch
from scipy import sparse

import torchpet
from tests import event_lists
from torchpet import Grid, InputError, InputWarning, Lines, Matrix, Radon, Scan

GRID, VIEWS, BINS = Grid((6, 6)), 7, 9


def system_matrix(scan):
    """Dense, with a row for each bin."""
    operator, pixels = Radon(), np.prod(scan.grid.shape)
    operator.setup(scan)
    units = torch.eye(pixels, dtype=torch.float64).reshape(-1, *scan.grid.shape)
    return operator(units).flatten(1).numpy().T


def numpy_osem(matrix, scan, member, iterations, sensitivity=None):
    """``member`` is the subset of each bin."""
    live = np.ones(scan.counts.size) if scan.mask is None else scan.mask.ravel()
    weights = matrix * (live * scan.factors.ravel())[:, None]
    counts, background = scan.counts.ravel(), scan.background.ravel()
    member, subsets = np.broadcast_to(member, scan.counts.shape).ravel(), member.max() + 1
    total = weights.sum(0) if sensitivity is None else sensitivity.ravel()
    counted = counts[weights.any(1)].sum() if sensitivity is None else counts.sum()
    image = (total > 0) * counted / total.sum()
    for k in list(range(subsets)) * iterations:
        rows = (member == k) & weights.any(1)
        if counts[rows].any():
            own = weights[rows].sum(0) if sensitivity is None else total / subsets
            back = weights[rows].T @ (counts[rows] / (weights[rows] @ image + background[rows]))
            image[own > 0] *= back[own > 0] / own[own > 0]
    return image.reshape(scan.grid.shape)


def sinogram(grid=GRID, bins=BINS, empty_view=None):
    random, shape = np.random.default_rng(0), (*grid.shape[:-2], VIEWS, bins)
    counts = random.poisson(40, shape) * (np.arange(VIEWS) != empty_view)[:, None]
    angles, positions = np.arange(VIEWS) * np.pi / VIEWS, np.linspace(-0.3, 0.3, bins) * bins
    data = {"factors": random.uniform(0.5, 2, shape), "mask": random.random(shape) > 0.1}
    return Scan(counts, angles, positions, grid, background=2.0, **data)


def views(subsets):
    return (np.arange(VIEWS) % subsets)[:, None]


def assert_close(image, expected):
    np.testing.assert_allclose(image, expected, rtol=1e-3, atol=1e-5 * expected.max())


class Dense(torchpet.Operator):
    """Its bins are fixed, whatever the scan."""

    def __init__(self, matrix):
        super().__init__()
        self.register_buffer("matrix", torch.tensor(matrix))

    def forward(self, image):
        return (image.flatten(1) @ self.matrix.T).reshape(-1, VIEWS, BINS)


class ByPlace(Radon):
    """Takes any number of views, but weights each by its place, so it is wrong on a subset."""

    def forward(self, image):
        sinogram = super().forward(image)
        return sinogram * torch.arange(1, 1 + sinogram.shape[1])[:, None]


@pytest.mark.parametrize("subsets", [2, 3, VIEWS])
@pytest.mark.parametrize("kind", ["radon", "matrix", "dense", "by place"])
def test_osem_is_numpys_for_any_operator(kind, subsets):
    scan = sinogram()
    matrix = system_matrix(scan)
    if kind == "by place":
        matrix = matrix * np.repeat(np.arange(1, 1 + VIEWS), BINS)[:, None]
    operators = {"matrix": Matrix(sparse.csr_matrix(matrix)), "dense": Dense(matrix)}
    operator = (operators | {"by place": ByPlace()}).get(kind)
    image = torchpet.osem(scan, iterations=2, subsets=subsets, operator=operator)
    assert_close(image, numpy_osem(matrix, scan, views(subsets), 2))


@pytest.mark.parametrize("changes", [{"grid": Grid((2, 6, 6))}, {"bins": 3}, {"empty_view": 2}])
def test_a_stack_missed_pixels_and_an_empty_subset(changes):
    scan = sinogram(**changes)
    matrix = system_matrix(scan)
    image = torchpet.osem(scan, iterations=2, subsets=VIEWS)
    assert_close(image, numpy_osem(matrix, scan, views(VIEWS), 2))
    assert (image.ravel() > 0)[matrix.T @ scan.mask.ravel() > 0].all()


def test_lines_are_cut_by_their_first_axis():
    random = np.random.default_rng(1)
    ends = random.uniform(-2, 2, (2, 12, 5, 2)) + np.reshape([[-9, 0], [9, 0]], (2, 1, 1, 2))
    counts = random.poisson(50, (12, 5))
    scan = Scan(counts, grid=GRID, geometry=Lines(*ends), factors=1.5, background=1.0)
    expected = numpy_osem(system_matrix(scan), scan, (np.arange(12) % 4)[:, None], 2)
    assert_close(torchpet.osem(scan, iterations=2, subsets=4), expected)


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("osem")
    return event_lists.read(folder, event_lists.arrays(folder))


def test_a_list_is_cut_by_events(listed):
    member = np.arange(listed.counts.size) % 3
    expected = numpy_osem(system_matrix(listed), listed, member, 2, listed.sensitivity)
    assert_close(torchpet.osem(listed, iterations=2, subsets=3), expected)


def test_one_subset_is_mlem(listed):
    for scan in (sinogram(), listed):
        given = {"iterations": 3, "fwhm": 2.0, "operator": Radon(fwhm=1.5)}
        assert np.array_equal(torchpet.osem(scan, subsets=1, **given), torchpet.mlem(scan, **given))


def test_too_many_subsets_are_refused_or_warned_of_and_the_default_has_fewer():
    scan = sinogram()
    with pytest.raises(InputError, match="only 7 views"):
        torchpet.osem(scan, subsets=8)
    assert np.array_equal(torchpet.osem(scan), torchpet.osem(scan, subsets=VIEWS))
    faint = scan.with_bins(counts=1.0 * (scan.counts > 45))
    with pytest.warns(InputWarning, match="Use at most 1"):
        assert torchpet.osem(faint, subsets=VIEWS).any()
    assert np.array_equal(torchpet.osem(faint), torchpet.mlem(faint, iterations=4))


@pytest.mark.parametrize("masked", [False, True])
def test_subsets_sum_to_the_scan(listed, masked):
    for scan in (sinogram(Grid((2, 6, 6))), listed):
        parts = [scan.subset(k, 3, masked=masked) for k in range(3)]
        assert sum(part.total_trues() for part in parts) == pytest.approx(scan.total_trues())
        assert all(part.geometry.shape == part.counts.shape for part in parts)
    assert np.array_equal(sum(part.fitted_counts() for part in parts), listed.fitted_counts())
    np.testing.assert_allclose(parts[0].sample, listed.sample * ([1] * 8 + [3]), rtol=1e-6)
