"""The same events give the same posterior as a list and as bins, whatever the components."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torchpet
from tests.own_parts import Hyperbola, Normal, Shaded
from torchpet.jobs.side_images import with_images
from torchpet.kernels.layout import chains_innermost
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.scan.pools import Sample

GRID = torchpet.Grid((3, 8, 8), 10.0, 10.0)
WINDOW, BIN, FWHM = 120.0, 24.0, 40.0


class Doubled(torchpet.Radon):
    def forward(self, image):
        return 2 * super().forward(image)


class Wrapping(torchpet.Operator):
    def __init__(self):
        super().__init__()
        self.radon, self.gain = torchpet.Radon(12), torchpet.Unknown("gain", 1, 0.2, positive=True)

    def setup(self, scan):
        super().setup(scan)
        self.radon.setup(scan)

    def forward(self, image):
        return self.radon(self.gain.over(image[0]) * image.flip(-1))


class ByLength(torchpet.Radon):
    """It weighs each line, so no sensitivity can stand for the empty ones."""

    def setup(self, scan):
        super().setup(scan)
        lengths = np.linalg.norm(np.subtract(*scan.geometry.lines()), axis=-1)
        self.register_buffer("weights", torch.tensor(lengths / 100), persistent=False)

    def forward(self, image):
        return self.weights * super().forward(image)


class EvenRandoms(torchpet.Poisson):
    def __init__(self):
        super().__init__()
        self.rate = torchpet.Unknown("randoms", 0.3, 0.1, positive=True)

    def expected(self, projection):
        return super().expected(projection) + self.rate.over(self.counts)


class Tempered(torchpet.Poisson):
    def forward(self, projection):
        return super().forward(projection) / 3


class DeadTime(torchpet.Poisson):
    def expected(self, projection):
        mean = super().expected(projection)
        return mean / (1 + 0.1 * mean)


class Rolled(torchpet.ImageTransform):
    def __init__(self):
        super().__init__()
        self.moved = torchpet.Unknown("moved", 0.3, 0.05)

    def forward(self, image):
        return image.lerp(image.roll(1, -1), self.moved.over(image[0]).to(image))


class Scatter(torchpet.AdditiveTerm):
    def __init__(self):
        super().__init__()
        self.level = torchpet.Unknown("scatter", 0.2, 0.1, positive=True)

    def setup(self, scan):
        middle = np.add(*scan.geometry.lines()) / 2
        self.register_buffer("shape", torch.tensor(np.exp(-(middle**2).sum(-1) / 900)), False)

    def forward(self):
        return self.level.over(self.shape) * self.shape


class Smooth(torchpet.Term):
    def forward(self, z):
        return self.activity(z).diff(dim=-1).square().flatten(1).sum(1, dtype=torch.float64)


def both_ways(timed):
    """A ring's counts in bins and as a list. Only bins that cross the image have a background."""
    random = np.random.default_rng(int(timed))
    angle, z = np.meshgrid(np.arange(20) * np.pi / 10, [-9.0, 9.0])
    crystals = np.stack([70 * np.cos(angle), 70 * np.sin(angle), z], -1).reshape(-1, 3)
    first, second = crystals.astype(np.float32)[np.stack(np.triu_indices(len(crystals), 1))]
    offsets = np.arange(BIN / 2, WINDOW, BIN) - WINDOW / 2 if timed else np.zeros(1)

    def lines(line, offset):
        flight = (offset, FWHM, BIN) if timed else ()
        return torchpet.Lines(first[line], second[line], *flight)

    def integrals(geometry):
        return geometry.projection(GRID).project(torch.ones(1, *GRID.shape).double())[0].numpy()

    line, offset = (x.ravel() for x in np.meshgrid(range(len(first)), offsets, indexing="ij"))
    lengths = integrals(lines(line, offset))
    whole = (lengths > 1e-3).reshape(len(first), -1).all(1)
    factors = np.float32(random.uniform(0.02, 0.04, len(first)))
    background = np.float32(random.uniform(0.2, 0.4, len(first)) * whole)
    data = {"factors": factors[line], "background": background[line] / len(offsets)}
    counts = random.poisson(data["factors"] * lengths + data["background"])
    bins = torchpet.Scan(counts, grid=GRID, geometry=lines(line, offset), **data)

    each = np.repeat(np.arange(len(counts)), counts)
    back = bins.geometry.projection(GRID).back_project(torch.tensor(bins.factors)[None])
    events = torchpet.Scan(
        np.ones(len(each)),
        grid=GRID,
        geometry=lines(line[each], offset[each]),
        sensitivity=back[0].numpy(),
        background_total=bins.background.sum(),
        sample=Sample(first, second, factors, background, np.ones(len(first))).table(),
        tof_window=WINDOW if timed else None,
        **{name: values[each] for name, values in data.items()},
    )
    return bins, events


def joint(posterior, position, value=True):
    target, z = Target(posterior), position["z"]
    if posterior.unknowns:
        return target.joint(position, value)
    return target.potential(z), {
        "z": target.energy_and_gradient(z)[1] if value else target.gradient(z)
    }


CASES = {
    "default": {},
    "resolution": {"operator": torchpet.Radon(14, 2, fwhm_axial=20, fwhm_growth=0.15)},
    "transform": {"operator": torchpet.Radon(transforms=[Rolled()])},
    "doubled": {"operator": Doubled(14, 2)},
    "shaded": {"operator": Shaded()},
    "wrapping": {"operator": Wrapping()},
    "by length": {"operator": ByLength()},
    "background's scale": {"likelihood": torchpet.Poisson(0.3)},
    "additive": {"likelihood": torchpet.Poisson(0.3, additive={"scatter": Scatter()})},
    "even randoms": {"likelihood": EvenRandoms()},
    "tempered": {"likelihood": Tempered()},
    "dead time": {"likelihood": DeadTime()},
    "normal": {"likelihood": Normal()},
    "both": {"operator": Doubled(), "likelihood": EvenRandoms()},
    "reparametrization": {"reparametrization": Hyperbola()},
    "term": {"prior": Smooth()},
    "anatomy": {"anatomy": torchpet.Anatomy(labels=np.arange(192).reshape(GRID.shape) // 70)},
}


@pytest.mark.filterwarnings("ignore::torchpet.InputWarning")
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_list_and_its_bins_have_the_same_differences_of_energy(case, timed):
    parts = with_images(CASES[case], GRID)[0]
    dtype = torch.float64 if timed and case != "anatomy" else torch.float32
    binned, listed = (assemble(scan, **parts, dtype=dtype) for scan in both_ways(timed))
    torch.testing.assert_close(listed.start, binned.start, rtol=1e-3, atol=1e-3)
    listed.take_frozen(binned.frozen())
    if case == "anatomy":  # an eigenvector's sign is arbitrary
        ours, theirs = (p.anatomy.outlines.shifts.modes for p in (listed, binned))
        for mode, other in zip(ours, theirs, strict=True):
            mode *= (mode * other).sum().sign()
    generator = torch.Generator().manual_seed(0)
    position = {
        name: x + 0.3 * torch.randn(3, *x.shape[1:], generator=generator, dtype=dtype)
        for name, x in binned.centre.items()
    }
    position["z"] = chains_innermost(position["z"] + torch.arange(3).reshape(3, 1, 1, 1))
    (ours, gradients), (theirs, wanted) = (joint(p, position) for p in (listed, binned))
    assert theirs.diff().abs().min() > 0.1
    torch.testing.assert_close(ours.diff(), theirs.diff(), rtol=1e-4, atol=0.01)
    quick = joint(listed, position, value=False)[1]
    for name, gradient in wanted.items():
        for found in (gradients[name], quick[name]):
            assert (found - gradient).norm() < 2e-3 * gradient.norm()


def test_doubling_the_operator_halves_a_lists_image():
    scan = torchpet.simulate(events=True, image_size=10, planes=4, counts=4000)
    plain, halved = (torchpet.mlem(scan, operator=x) for x in (None, Doubled()))
    np.testing.assert_allclose(2 * halved, plain, rtol=1e-3, atol=1e-5 * plain.max())


def test_what_needs_all_lines_is_refused_where_a_list_does_not_tell_them():
    events = both_ways(timed=False)[1]
    sample = Sample.of(events.sample)
    some = events.with_bins(sample=sample._replace(chance=sample.chance / 2).table())
    with pytest.raises(torchpet.InputError, match="operator needs the counts of each"):
        assemble(some, ByLength())
    with pytest.raises(torchpet.InputError, match="likelihood needs the counts of each"):
        assemble(some, likelihood=Normal())
    with pytest.raises(torchpet.InputError, match="does not tell what lines"):
        assemble(events.with_bins(sample=None), likelihood=EvenRandoms())


def test_a_matrix_takes_the_sensitivity_as_its_own_and_says_so():
    bins, events = both_ways(timed=False)
    voxels = torch.eye(192, dtype=torch.float64).reshape(-1, *GRID.shape)
    rows = events.geometry.projection(GRID).project(voxels).T.numpy()
    with pytest.warns(torchpet.InputWarning, match="taken to be this operator's"):
        image = torchpet.mlem(events, operator=torchpet.Matrix(sparse.csr_matrix(rows)))
    np.testing.assert_allclose(image, torchpet.mlem(bins), rtol=1e-3, atol=1e-4)
