"""The scatter depends on the activity, and the activity on the scatter, so they alternate."""

from dataclasses import replace

import numpy as np

from torchpet.errors import InputError
from torchpet.physics.consistency.notes import warn_and_note
from torchpet.physics.omissions import NO_SCATTER
from torchpet.physics.scatter.body import ABOVE, BELOW, INSIDE, Body
from torchpet.physics.scatter.compton import Energy
from torchpet.physics.scatter.pooling import RADIALS, Extent, Pools, extent_of, pooled
from torchpet.physics.scatter.simulation import Timing, broadened, simulated
from torchpet.progress import doing, tracked
from torchpet.ranks.place import Readers
from torchpet.scan import Lines, ObliqueSinograms, Scan
from torchpet.scan.coordinates import Coordinates
from torchpet.scan.scatter import PRIOR_SD, Scatter
from torchpet.scan.scatter_table import ScatterTable

_VOXEL = 1.25  # of the pools' width, so that every voxel is crossed in every view
_ITERATIONS, _MOST_ROUNDS = 20, 8
_SETTLED = 0.01  # the relative change of the total scatter in a round
_FIRST_POINTS, _POINTS = 500, 3000  # while it settles, and for the estimate that is kept
_NEGLIGIBLE = 1e-3  # of the single scatter: a basis with less is left out
_SURPRISING = 3  # sd of the prior
# If a photon scatters and still counts with the odds x, single scatter is 2x of the trues. Both
# photons scatter in x², and one scatters twice in 2 · x²/2, of which the window accepts a half.
_MULTIPLE = 1.5 / 4  # so this, times single over trues, is multiple over single


class Inestimable(InputError):
    """The scan's scatter cannot be estimated. The message is the reason, as a clause."""


def with_scatter(scan: Scan, energy: Energy, radius: float, ranks: Readers) -> Scan:
    """The scan with an estimate of its scatter. Photons interact at this ``radius``, in mm."""
    assert scan.mu_map is not None
    if scan.sample is not None and np.isnan(scan.sample).any():
        raise Inestimable("its factors differ between the time bins of a line, and it is a list")
    with doing("Pooling the counts for the scatter"):
        extent = extent_of(scan, radius)
        if not extent.heights[1] > extent.heights[0]:
            raise Inestimable("its lines all lie in one plane")
        body = Body(scan.mu_map, _VOXEL * 2 * extent.reach / RADIALS, *extent.heights, radius)
        if not body.support.any():
            raise Inestimable("the mu-map has no tissue within the scanner")
        pools = pooled(scan, extent, body.outline(), body.grid.shape[0], ranks)
    timing = _timing(scan, radius)
    table, amplitudes, bases = _alternated(pools, body, extent, energy, timing)
    _check_scale(amplitudes["scatter_single"])

    sums = _profile(pools, bases, extent.reach)
    notes = tuple(note for note in scan.notes if note != NO_SCATTER)
    scan = scan.with_bins(scatter=Scatter(table, amplitudes, scan.mu_map, sums), notes=notes)
    is_unbounded = timing and scan.sensitivity is not None and scan.tof_window is None
    return scan.with_bins(tof_window=table.tof_window) if is_unbounded else scan


def _profile(pools: Pools, bases: np.ndarray, reach: float) -> np.ndarray:
    """The rows of ``Scatter.sums``. Some pools hold a radial bin more, which is evened out."""
    from scipy.ndimage import gaussian_filter1d

    s = ((np.arange(RADIALS) + 0.5) * 2 / RADIALS - 1) * reach
    norm, *sums = (
        x.sum((0, 1, 3, 4))
        for x in (pools.plain.norm, *pools.plain[:2], *(pools.plain.norm * bases))
    )
    has_lines = norm > 0
    s, norm, counts = s[has_lines], norm[has_lines], np.array(sums)[:, has_lines]
    return np.vstack([s, counts * gaussian_filter1d(norm, RADIALS / 8) / norm])


def _timing(scan: Scan, radius: float) -> Timing | None:
    lines, stated = scan.geometry, scan.geometry.arrays()
    if "tof_fwhm" not in stated:
        return None
    width, window = float(stated["tof_bin"]), scan.tof_window or 2 * radius
    if isinstance(lines, ObliqueSinograms):
        window = lines.shape[3] * width
    return Timing(float(stated["tof_fwhm"]), width, window)


def _alternated(
    pools: Pools, body: Body, extent: Extent, energy: Energy, timing: Timing | None
) -> tuple[ScatterTable, dict[str, float], np.ndarray]:
    """The bases as a table, their amplitudes, and the bases on the pools' lines."""
    reconstruction, has_lines = _Reconstruction(pools, body, extent.radius), pools.plain.norm > 0
    lines = Coordinates(*(x[has_lines] for x in pools.centroids))
    scatter, is_settled = np.zeros(has_lines.shape), False
    for done in tracked(range(_MOST_ROUNDS), "Estimating the scatter"):
        is_last = is_settled or done == _MOST_ROUNDS - 1
        medium = body.medium(reconstruction.improved(scatter))
        cylinder = extent.radius, extent.ends, timing if is_last else None
        points = body.scatter_points(_POINTS if is_last else _FIRST_POINTS)
        single = simulated(medium, points, energy, *cylinder)
        totals = single.at(lines) @ pools.plain.norm[has_lines]
        if not totals[INSIDE] > 0:
            raise Inestimable("no counts beyond the randoms come from the mu-map's tissue")
        names, table = _bases(single, energy, totals, reconstruction.trues)
        bases = np.zeros((len(names), *has_lines.shape))
        bases[:, has_lines] = table.at(lines)
        amplitudes = _fitted(pools, bases, np.array([PRIOR_SD[name] for name in names]))
        before, scatter = np.vdot(pools.plain.norm, scatter), np.tensordot(amplitudes, bases, 1)
        is_settled = abs(np.vdot(pools.plain.norm, scatter) - before) < _SETTLED * before
        if is_last:
            break
    return table, dict(zip(names, amplitudes.tolist(), strict=True)), bases


def _bases(
    single: ScatterTable, energy: Energy, totals: np.ndarray, trues: float
) -> tuple[list[str], ScatterTable]:
    """Each is what the physics predicts, so that its amplitude should be near 1."""
    multiple = broadened(single, energy).values * float(_MULTIPLE * totals[INSIDE] / trues)
    bases = {"scatter_single": single.values[INSIDE], "scatter_multiple": multiple[INSIDE]}
    for name, source in (("scatter_below", BELOW), ("scatter_above", ABOVE)):
        if totals[source] > _NEGLIGIBLE * totals[INSIDE]:
            bases[name] = single.values[source] + multiple[source]
    return list(bases), replace(single, values=np.stack(list(bases.values())))


class _Reconstruction:
    """MLEM of the pools that cross the body, which goes on from round to round."""

    def __init__(self, pools: Pools, body: Body, radius: float) -> None:
        import torch

        self._used = used = pools.plain.norm > 0
        used[1] = False
        ends = Coordinates(*(x[used] for x in pools.centroids)).ends(radius)
        self._lines = Lines(*(end - body.centre for end in ends)).projection(body.grid)
        self._pools, self._norm = pools, torch.from_numpy(pools.plain.norm[used])[None].float()
        self._sensitivity = self._lines.back_project(self._norm)
        seen = torch.from_numpy(body.support) & (self._sensitivity > 0)
        self._image = seen * float(pools.corrected.prompts.sum() / self._sensitivity.sum())
        self._sensitivity[~seen] = 1
        #: The expected number of true counts.
        self.trues = 0.0

    def improved(self, scatter: np.ndarray) -> np.ndarray:
        import torch

        (prompts, randoms, norm), used = self._pools.corrected, self._used
        counts, background, survival = (
            torch.from_numpy(x)[None].float()
            for x in (
                prompts[used],
                (randoms + norm * scatter)[used],
                self._pools.plain.norm[used] / norm[used],
            )
        )
        for _ in range(_ITERATIONS):
            trues = self._norm * self._lines.project(self._image)
            mean = trues + background
            ratio = torch.where(mean > 0, self._norm * counts / mean, 0)
            self._image = self._image * self._lines.back_project(ratio) / self._sensitivity
        self.trues = float((trues * survival).sum())
        return self._image[0].numpy()


def _fitted(pools: Pools, bases: np.ndarray, prior_sd: np.ndarray) -> np.ndarray:
    """The most probable amplitudes, given the counts on the lines that miss the body."""
    from scipy.optimize import least_squares
    from scipy.special import kl_div

    def grouped(values: np.ndarray) -> np.ndarray:
        """Joins slopes and neighbouring planes, or a list's sample would miss many pools."""
        starts = np.arange(0, values.shape[-1], 3)
        return np.add.reduceat(values[1].sum(2), starts, -1).ravel()

    prompts, randoms = grouped(pools.plain.prompts), grouped(pools.plain.randoms)
    shapes = np.array([grouped(pools.plain.norm * basis) for basis in bases])
    used = shapes.sum(0) > 0
    prompts, randoms, shapes = prompts[used], randoms[used], shapes[:, used]

    def deviance_residuals(logs: np.ndarray) -> np.ndarray:
        mean = randoms + np.exp(logs) @ shapes
        own = np.sign(prompts - mean) * np.sqrt(2 * np.abs(kl_div(prompts, mean)))
        return np.concatenate([own, logs / prior_sd])

    return np.exp(least_squares(deviance_residuals, np.zeros(len(bases))).x)


def _check_scale(amplitude: float) -> None:
    if abs(np.log(amplitude)) > _SURPRISING * PRIOR_SD["scatter_single"]:
        causes = (
            "The mu-map may be misplaced or cut off the body, or randoms may be left in"
            if amplitude > 1
            else "The scan may have been made with septa, or simulated without scatter"
        )
        warn_and_note(
            f"The counts beside the body call for {amplitude:.2g} times the simulated single "
            f"scatter, so the estimate is doubtful. {causes}. Check data.energy_window too, or "
            "set data.scatter=false."
        )
