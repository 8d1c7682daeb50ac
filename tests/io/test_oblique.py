"""STIR's sinograms in 3-D. They are made in STIR's own frame, from integrals in closed form."""

import itertools
import re
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from tests.scan_files import save_hs, save_hv
from torchpet.errors import InputError, InputWarning, limits
from torchpet.io.scans import read_scan, write_scan
from torchpet.io.scans.stir.projection_data import ProjectionData
from torchpet.physics.omissions import NO_ATTENUATION, NO_NORM, NO_SCATTER
from torchpet.physics.sinograms import sensitivity
from torchpet.scan.geometry import Lines
from torchpet.scan.pools import Sample

RINGS, RING_SPACING, RADIUS, VIEWS, BINS, BIN_SIZE = 6, 16.0, 100.0, 12, 20, 5.0
SPAN_1 = [(d, d) for d in (0, -1, 1, -3, 3)]
SPAN_3 = [(-4, -2), (-1, 1), (2, 4)]
BLOBS = [((18, 9, 10), 300), ((-12, -20, -12), 100)]  # STIR's x, y and z, and the height
SD, FWHM, MM_PER_PS = 7.0, 30.0, 0.149896
GRID = {"image_size": 41, "pixel_size": 2.5, "image_planes": 39, "plane_spacing": 2.5}
COARSE = {"image_size": 15, "pixel_size": 6.0}
NEW_KEYS = (
    "TOF mashing factor",
    "Maximum number of (unmashed) TOF time bins",
    "Size of unmashed TOF time bins (ps)",
    "TOF timing resolution (ps)",
)
OLD_KEYS = (
    "%TOF mashing factor",
    "Number of TOF time bins",
    "Size of timing bin (ps)",
    "timing resolution (ps)",
)


class Sinograms:
    """``times`` bins of time of flight, each ``width`` mm wide, in the file's ``order``."""

    def __init__(self, segments=SPAN_3, arc=True, mashing=1, times=1, width=20, **form):
        self.segments, self.times, self.width = segments, times, width
        self.by_view, self.order = form.get("by_view", False), form.get("order")
        detectors, index = 2 * VIEWS * mashing, np.arange(BINS) - BINS // 2
        self.s = BIN_SIZE * index if arc else RADIUS * np.sin(index * np.pi / detectors)
        self.phi = np.pi * (np.arange(VIEWS) / VIEWS + (mashing - 1) / detectors - 7 / 180)
        self.keys = {
            "applied corrections": "{arc correction}" if arc else "{None}",
            "Number of rings": RINGS,
            "Number of detectors per ring": detectors,
            "Distance between rings (cm)": RING_SPACING / 10,
            "View offset (degrees)": -7,
            "effective central bin size (cm)": BIN_SIZE / 10,
        }
        if times > 1:
            values = (3, 3 * times, width / 3 / MM_PER_PS, FWHM / MM_PER_PS)
            self.keys |= dict(zip(form.get("keys", NEW_KEYS), values, strict=True))
            self.keys |= {"matrix axis label [5]": "timing positions", "!matrix size [5]": times}
            if self.order:
                self.keys["TOF bin order"] = "{" + ",".join(map(str, self.order)) + "}"

    def means(self):
        """For each segment, (time, axial, view, bin)."""
        return [self._segment(low, high) for low, high in self.segments]

    def _segment(self, low, high):
        pairs = itertools.product(range(RINGS), repeat=2)
        sums, pairs = np.unique(
            [a + b for a, b in pairs if low <= b - a <= high], False, False, True
        )
        middle = (sums[:, None, None] - (RINGS - 1)) * RING_SPACING / 2
        s, cos, sin = self.s, np.cos(self.phi)[:, None], np.sin(self.phi)[:, None]
        slope = (low + high) / 2 * RING_SPACING / (2 * np.sqrt(RADIUS**2 - s**2))
        edges = (np.arange(self.times + 1) - self.times / 2)[:, None, None, None] * self.width
        total = 0
        for (x, y, z), height in BLOBS:
            dx, dy, dz = x - s * cos, y - s * sin, z - middle
            toward_first = (dx * sin - dy * cos - dz * slope) / np.hypot(1, slope)
            square = dx**2 + dy**2 + dz**2 - toward_first**2
            integral = height * np.sqrt(2 * np.pi) * SD * np.exp(-square / (2 * SD**2))
            shares = np.diff(ndtr((edges - toward_first) / np.hypot(SD, FWHM / 2.3548)), axis=0)
            total = total + integral * (shares if self.times > 1 else np.ones((1, 1, 1, 1)))
        return total * pairs[:, None, None]

    def random(self, low, high, seed=0):
        random = np.random.default_rng(seed)
        return [random.uniform(low, high, x.shape) for x in self.means()]

    def save(self, path, values=None, changes=None):
        values = [np.rint(x) for x in self.means()] if values is None else values
        rows = np.add(self.order, self.times // 2) if self.order else range(self.times)
        keys, data = self.keys | (changes or {}), b""
        for row in rows:
            save_hs(path, [x[row] for x in values], self.segments, keys, self.by_view)
            data += path.with_suffix(".s").read_bytes()
        path.with_suffix(".s").write_bytes(data)
        return path


def truth_on(grid):
    """Through the world, where a patient who lies head first has all of STIR's axes reversed."""
    plane, row, column = np.indices(grid.shape)
    places = -np.stack([column, row, plane, 1 + 0 * row], -1) @ grid.affine[:3].T
    return sum(h * np.exp(-((places - at) ** 2).sum(-1) / (2 * SD**2)) for at, h in BLOBS)


def projected(geometry, grid, image):
    return geometry.projection(grid).project(torch.tensor(image[None]).float())[0].numpy()


def misfit(scan):
    means = scan.factors * projected(scan.geometry, scan.grid, truth_on(scan.grid))
    return np.linalg.norm(means - scan.counts) / np.linalg.norm(scan.counts)


def expected_trues(scan):
    return (scan.sensitivity * truth_on(scan.grid)).sum()


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"segments": SPAN_1, "arc": False, "mashing": 4, "by_view": True},
        {"times": 5, "by_view": True},
        {"times": 4, "keys": OLD_KEYS, "order": [0, -1, 1, -2], "arc": False, "mashing": 4},
        {"times": 3, "width": 10},  # the object reaches well beyond these bins
    ],
)
def test_the_model_gives_the_counts_of_an_asymmetric_object(tmp_path, form):
    path = Sinograms(**form).save(tmp_path / "a.hs")
    scan = read_scan(path, oblique="times" not in form, **GRID)
    assert misfit(scan) < 0.02
    assert expected_trues(scan) == pytest.approx(scan.counts.sum(), rel=0.01)
    lines = Sample.of(scan.sample)
    integrals = projected(Lines(lines.first, lines.second), scan.grid, truth_on(scan.grid))
    total = (integrals * lines.factors / lines.chance).sum()
    assert total == pytest.approx(scan.counts.sum(), rel=0.03)
    assert scan.notes[:3] == (NO_NORM, NO_ATTENUATION, NO_SCATTER)


def test_reversed_segments_or_times_would_show(tmp_path):
    made = Sinograms(times=5)
    counts = [np.rint(x) for x in made.means()]
    assert misfit(read_scan(made.save(tmp_path / "a.hs", counts[::-1]), **GRID)) > 0.2
    scan = read_scan(made.save(tmp_path / "b.hs", [x[::-1] for x in counts]), **COARSE)
    assert "sign of the time of flight reversed" in scan.notes[0]


def test_oblique_and_rebinned_readings_put_the_object_in_one_place(tmp_path):
    path = Sinograms().save(tmp_path / "a.hs", changes={"patient orientation": "feet_in"})
    rebinned, oblique = read_scan(path), read_scan(path, oblique=True)
    assert rebinned.sensitivity is None and oblique.grid.shape == rebinned.grid.shape
    np.testing.assert_allclose(oblique.grid.affine, rebinned.grid.affine)
    centres = []
    for scan in (rebinned, oblique):
        projection = scan.geometry.projection(scan.grid)
        counts, factors = (torch.tensor(x[None]).float() for x in (scan.counts, scan.factors))
        seen = scan.sensitivity
        seen = projection.back_project(factors) if seen is None else torch.tensor(seen).float()
        image = torch.ones(1, *scan.grid.shape)
        for _ in range(10):
            pulled = projection.back_project(counts / (projection.project(image) + 1e-9))
            image = image * pulled / (seen + 1e-9)
        centres.append(np.indices(scan.grid.shape).reshape(3, -1) @ image.numpy().ravel())
        centres[-1] /= float(image.sum())
    np.testing.assert_allclose(*centres, atol=0.15)


@pytest.mark.parametrize("times", [1, 3])
def test_companions_with_and_without_time_of_flight(tmp_path, times):
    made, other = Sinograms(times=3), Sinograms(SPAN_3[::-1], times=times, by_view=True)
    arrays = {"factors": other.random(0.5, 2), "background": other.random(1, 9, seed=1)}
    arrays["mask"] = [x > 0.2 for x in other.random(0, 1, seed=2)]
    files = {name: other.save(tmp_path / f"{name}.hs", x) for name, x in arrays.items()}
    factors, background, mask = (x[::-1] for x in arrays.values())
    trues = [mean * x for mean, x in zip(made.means(), factors, strict=True)]
    counts = [np.where(live, np.rint(x), np.nan) for x, live in zip(trues, mask, strict=True)]
    pairs = [x.pairs(RINGS) for x in ProjectionData(files["mask"]).segments[::-1]]
    counts = [np.rint(x / n[:, None, None]) for x, n in zip(counts, pairs, strict=True)]
    scan = read_scan(made.save(tmp_path / "a.hs", counts), **files, **GRID)
    assert misfit(scan) < 0.02 and not scan.notes
    assert expected_trues(scan) == pytest.approx(scan.counts.sum(), rel=0.01)
    assert np.isnan(Sample.of(scan.sample).background).all() == (times > 1)
    assert scan.tof_window == pytest.approx(
        len(set(scan.geometry.timing.offsets)) * scan.geometry.timing.bin
    )
    total = sum((x * live).sum() for x, live in zip(background, mask, strict=True))
    assert scan.background_total == pytest.approx(total)
    assert scan.background.mean() == pytest.approx(5 * times / 3, rel=0.05)


def test_delayeds_are_smoothed_and_never_subtracted(tmp_path):
    made, plain, random = Sinograms(SPAN_1, times=3), Sinograms(SPAN_1), np.random.default_rng(0)
    delayeds = [random.poisson(0.6, x.shape) for x in plain.means()]
    path, late = made.save(tmp_path / "a.hs"), plain.save(tmp_path / "d.hs", delayeds)
    scan = read_scan(path, delayeds=late, **COARSE)
    assert scan.counts.sum() == sum(np.rint(x).sum() for x in made.means())
    assert scan.background_total == pytest.approx(sum(x.sum() for x in delayeds))
    np.testing.assert_allclose(scan.background, 0.2, rtol=0.25)
    write_scan(scan, tmp_path / "a.npz")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.npz").sensitivity, scan.sensitivity)


def test_a_mu_map_attenuates_as_it_does_the_rebinned_scan(tmp_path):
    made, mu = Sinograms([(0, 0)]), np.zeros((13, 15, 15))
    mu[2:8, 3:9, 6:13] = 0.096
    path = made.save(tmp_path / "a.hs", [1 + 0 * made.means()[0]])
    options = {"mu_map": save_hv(tmp_path / "mu.hv", mu, (6, 6, 8)), "mu_unit": "1/cm"}
    options |= {"calibration": 2, **COARSE}
    rebinned, oblique = read_scan(path, **options), read_scan(path, oblique=True, **options)
    assert oblique.factors.min() < 1.4 and NO_ATTENUATION not in oblique.notes
    np.testing.assert_allclose(oblique.factors, rebinned.factors.ravel(), rtol=1e-3)


def test_a_petric_folder_gives_activity_in_stirs_unit(tmp_path):
    made, plain = Sinograms(SPAN_1, times=3), Sinograms(SPAN_1)
    factors = plain.random(2, 4)
    counts = [np.rint(x * mean / 2.5) for x, mean in zip(factors, made.means(), strict=True)]
    made.save(tmp_path / "prompts.hs", counts)
    plain.save(tmp_path / "mult_factors.hs", factors)
    with pytest.raises(InputError, match="additive_term.hs: there is no such file"):
        read_scan(tmp_path)
    made.save(tmp_path / "additive_term.hs", made.random(7, 7))
    assert "no OSEM_image.hv" in read_scan(tmp_path, **COARSE).notes[0]
    save_hv(tmp_path / "OSEM_image.hv", np.ones((31, 40, 40)), (2.5, 2.5, 3))
    scan = read_scan(tmp_path)
    assert (scan.grid.shape, scan.grid.spacing) == ((31, 41, 41), (3, 2.5, 2.5))
    assert misfit(scan) < 0.02 and not scan.notes
    np.testing.assert_allclose(scan.background, 7 * 2.5 * scan.factors, rtol=1e-5)
    np.testing.assert_allclose(read_scan(tmp_path, **COARSE).factors, scan.factors)
    with pytest.raises(InputError, match="Leave out data.background"):
        read_scan(tmp_path, background=1)


def test_a_share_of_the_lines_gives_the_sensitivity(tmp_path, monkeypatch):
    path = Sinograms().save(tmp_path / "a.hs")
    whole = read_scan(path, oblique=True, **COARSE)
    for name, value in {"LINES_PER_COUNT": 0, "LINES_PER_VOXEL": 0, "LEAST_LINES": 1500}.items():
        monkeypatch.setattr(sensitivity, f"_{name}", value)
    some = read_scan(path, oblique=True, **COARSE)
    assert len(some.sample) < len(whole.sample) / 3
    assert expected_trues(some) == pytest.approx(expected_trues(whole), rel=0.1)


def test_arc_corrected_bins_beyond_the_ring_are_left_out(tmp_path):
    made = Sinograms([(0, 0)])
    path = made.save(tmp_path / "a.hs", [1 + 0 * made.means()[0]])
    assert read_scan(path, oblique=True, bin_size=12).counts.size == RINGS * VIEWS * 17


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"!matrix size [5]": 2}, "describes .* bytes"),
        ({"TOF mashing factor": 0}, "do not agree"),
        ({"TOF timing resolution (ps)": None}, "no 'TOF timing resolution"),
        ({"TOF bin order": "{0,1,2}"}, "from -1 to 1 once"),
        ({"Inner ring diameter (cm)": None}, "inner ring diameter"),
    ],
)
def test_a_bad_header_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=f"a.hs: .*{message}"):
        read_scan(Sinograms(times=3).save(tmp_path / "a.hs", changes=changes))


def test_what_does_not_fit_is_refused(tmp_path, monkeypatch):
    path = Sinograms(times=3).save(tmp_path / "a.hs")
    for other, what in [
        (Sinograms(SPAN_1), "segments"),
        (Sinograms(mashing=2), "angles"),
        (Sinograms(times=3, width=10), "time-of-flight bins"),
    ]:
        with pytest.raises(InputError, match=f"b.hs: its {what}.* differ from those of a.hs"):
            read_scan(path, factors=other.save(tmp_path / "b.hs"))
    with pytest.raises(InputError, match="a.hs: it has time-of-flight bins, but the prompts"):
        read_scan(Sinograms().save(tmp_path / "b.hs"), background=path)
    with pytest.raises(InputError, match="Leave out data.planes"):
        read_scan(path, planes=1)
    monkeypatch.setattr(limits, "MAX_EVENTS", 100)
    with pytest.raises(InputError, match="of its bins have counts.*SSRB"):
        read_scan(path)


JUNK = ["", "0", "-1", "1e300", "1e-300", "1e25", "nan", "2.5", "9" * 30, "{}", "{1,2}", "\0"]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_cut_and_corrupt_files_meet_only_clear_errors(tmp_path_factory, data):
    folder, made = tmp_path_factory.getbasetemp(), Sinograms([(0, 0), (4, 4)], times=2)
    files = [made.save(folder / f"oblique_{name}.hs") for name in "ab"]
    path = data.draw(st.sampled_from(files))
    if data.draw(st.booleans()):
        lines = path.read_text().splitlines()
        i = data.draw(st.integers(0, len(lines) - 1))
        lines[i] = lines[i].partition(":=")[0] + ":= " + data.draw(st.sampled_from(JUNK))
        path.write_text("\n".join(lines))
    else:
        path = path.with_suffix(data.draw(st.sampled_from([".hs", ".s"])))
        raw, new = path.read_bytes(), data.draw(st.binary(min_size=1, max_size=8))
        at = data.draw(st.integers(0, len(raw)))
        path.write_bytes(raw[:at] + new + raw[at + len(new) :] * data.draw(st.integers(0, 1)))
    option = data.draw(st.sampled_from(["factors", "background", "delayeds", "mask"]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", InputWarning)
        try:
            read_scan(files[0], oblique=True, image_size=6, **{option: files[1]})
        except InputError as error:
            assert str(error).startswith(str(folder)) and str(error).count("\n") <= 1


@pytest.mark.parametrize(
    "name, sinograms, times",
    [("PET_TOF_Interfile_header_Signa_PETMR", 1981, 27), ("template_span11", 837, 1)],
)
def test_real_headers(shared, tmp_path, name, sinograms, times):
    """With two views, so that the file of zeros is small."""
    text = (shared / f"data/stir/headers-only/{name}.hs").read_text()
    (path := tmp_path / "a.hs").write_text(re.sub(r"(size \[3\] :=).*", r"\1 2", text))
    with open(tmp_path / f"{name}.s", "wb") as file:
        file.truncate(4 * times * sinograms * 2 * (357 if times > 1 else 344))
    data = ProjectionData(path)
    pairs = sum(segment.pairs(data.rings).sum() for segment in data.segments)
    assert pairs == (45**2 if times > 1 else 4084)
    if times > 1:
        assert (data.flight.width, data.flight.fwhm) == pytest.approx((13.34, 58.46), abs=0.01)
    ends = data.ends(data.segments[-1], (np.array([0]), np.array([1]), np.array([30])))[:, 0]
    np.testing.assert_allclose(np.hypot(ends[:, 0], ends[:, 1]), 320.3 if times > 1 else 335)
    assert ends[1, 2] - ends[0, 2] == pytest.approx(44 * 5.56 if times > 1 else 55 * 4.0625)
