import numba
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from torchpet import Grid, InputError, Matrix, Radon, Scan
from torchpet.kernels import parallel_beam


def set_up(operator, shape, angles, positions, pixel_size=1.0):
    counts = np.ones((*shape[:-2], len(angles), len(positions)))
    operator.setup(Scan(counts, angles, positions, Grid(shape, pixel_size, 3.0)))
    return operator


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_line_integrals_of_an_off_centre_ellipse(dtype):
    (rows, columns), h, fine = (90, 120), 1.5, 6
    x0, y0, a, b, tilt = 25.0, -14.0, 40.0, 22.0, 0.5
    x = (np.arange(columns * fine) - (columns * fine - 1) / 2) * h / fine - x0
    y = ((rows * fine - 1) / 2 - np.arange(rows * fine))[:, None] * h / fine - y0
    along, across = x * np.cos(tilt) + y * np.sin(tilt), y * np.cos(tilt) - x * np.sin(tilt)
    image = ((along / a) ** 2 + (across / b) ** 2 <= 1).reshape(rows, fine, columns, fine)
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, 40)
    positions = 130 * np.sin(np.linspace(-1, 1, 111))

    radon = set_up(Radon(), (rows, columns), angles, positions, h)
    got = radon(torch.tensor(image.mean((1, 3)), dtype=dtype)[None])[0].numpy()

    s = positions - (x0 * np.cos(angles) + y0 * np.sin(angles))[:, None]
    reach2 = ((a * np.cos(angles - tilt)) ** 2 + (b * np.sin(angles - tilt)) ** 2)[:, None]
    exact = 2 * a * b * np.sqrt(np.maximum(reach2 - s**2, 0)) / reach2
    clear_of_the_rim = np.abs(np.abs(s) - np.sqrt(reach2)) > 3 * h
    assert np.abs(got - exact)[clear_of_the_rim].max() < h / 2
    assert np.linalg.norm(got - exact) < 0.015 * np.linalg.norm(exact)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.sampled_from([(), (3,)]),
    st.tuples(st.integers(2, 100), st.integers(2, 100)),
    st.sampled_from([1, 5, 16, 20]),
    st.sampled_from([0.0, 3.0]),
    st.integers(0, 1000),
)
def test_adjoint_identity_and_twin(planes, sides, chains, fwhm, seed):
    rng = np.random.default_rng(seed)
    angles = np.append(rng.uniform(-3, 3, rng.integers(1, 9)), np.pi / 4 * rng.integers(4))
    positions = np.sort(rng.uniform(-1, 1, rng.integers(2, 150))) * max(sides) * rng.choice([-1, 1])
    radon = set_up(Radon(fwhm), (*planes, *sides), angles, positions, 1.3)
    image = torch.tensor(rng.random((chains, *planes, *sides)))
    sinogram = torch.tensor(rng.random((chains, *planes, len(angles), len(positions))))
    forward, back = radon(image), radon.adjoint(sinogram)
    fast_forward, fast_back = radon(image.float()), radon.adjoint(sinogram.float())
    assert float((forward * sinogram).sum()) == pytest.approx(
        float((image * back).sum()), rel=1e-12
    )
    assert float((fast_forward * sinogram).sum()) == pytest.approx(
        float((image * fast_back).sum()), rel=2e-6
    )
    torch.testing.assert_close(fast_forward.double(), forward, rtol=1e-4, atol=1e-3)
    torch.testing.assert_close(fast_back.double(), back, rtol=1e-4, atol=1e-3)


def test_the_twin_makes_its_weights_as_it_goes_where_they_are_too_many(monkeypatch):
    geometry = (9, 12), np.linspace(0, 3, 7), np.linspace(-8, 8, 15)
    stored = set_up(Radon(), *geometry)
    monkeypatch.setattr(parallel_beam, "_STORED_WEIGHTS", 1000)
    in_blocks = set_up(Radon(), *geometry)
    image = torch.rand(2, 9, 12, dtype=torch.float64)
    torch.testing.assert_close(in_blocks(image), stored(image))
    torch.testing.assert_close(in_blocks.adjoint(stored(image)), stored.adjoint(stored(image)))
    assert not in_blocks._lines._stored


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_threads_change_no_bit():
    radon = set_up(Radon(), (33, 50), np.linspace(0, 3, 13), np.linspace(-30, 30, 41))
    image, results, before = torch.rand(16, 33, 50), [], numba.get_num_threads()
    for threads in (1, 2):
        numba.set_num_threads(threads)
        results.append(radon.adjoint(radon(image)))
    numba.set_num_threads(before)
    assert torch.equal(*results)


def test_a_point_spreads_to_the_given_fwhm():
    positions = (np.arange(41) - 20) * 2.0
    radon = set_up(Radon(fwhm=9.0), (41, 41), np.array([0.0, 1.0]), positions, 2.0)
    point = torch.zeros(1, 41, 41)
    point[0, 20, 20] = 1
    profile = radon(point)[0, 0].numpy()
    assert 2.3548 * np.sqrt(profile @ positions**2 / profile.sum()) == pytest.approx(9, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("whole_stack", [False, True])
def test_matrix_matches_scipy(tmp_path, dtype, whole_stack):
    plane = sparse.random(3 * 5, 4 * 6, density=0.3, random_state=0, format="coo")
    stack = sparse.block_diag([plane, plane])
    sparse.save_npz(tmp_path / "a.npz", stack if whole_stack else plane)
    matrix = set_up(Matrix(tmp_path / "a.npz"), (2, 4, 6), np.arange(3.0), np.arange(5.0))
    image, sinogram = torch.rand(3, 2, 4, 6, dtype=dtype), torch.rand(3, 2, 3, 5, dtype=dtype)
    np.testing.assert_allclose(matrix(image).flatten(1), image.flatten(1).numpy() @ stack.T, 1e-5)
    np.testing.assert_allclose(
        matrix.adjoint(sinogram).flatten(1), sinogram.flatten(1).numpy() @ stack, 1e-5
    )


def test_bad_matrices_are_refused(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        Matrix(tmp_path / "missing.npz")
    with pytest.raises(InputError, match="not negative"):
        Matrix(-sparse.eye(4))
    with pytest.raises(InputError, match=r"needs \(15, 24\)"):
        set_up(Matrix(sparse.eye(4)), (4, 6), np.arange(3.0), np.arange(5.0))
