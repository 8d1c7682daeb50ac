"""A run's regions, single and composite, and the draws of each of their figures."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from torchpet.analysis.lesions import Lesions, Threshold
from torchpet.analysis.peaks import Peaks
from torchpet.analysis.regions import joint_means, pixel_means, volumes_of
from torchpet.errors import InputError
from torchpet.grid.labels import Labels, shares
from torchpet.io.runs import Result
from torchpet.jobs.groups import Groups, labels_meant
from torchpet.jobs.inputs import listing

FIGURES = ("mean", "total", "peak", "max", "volume", "mtv", "tlg")
_OF_THE_IMAGE = ("peak", "max", "mtv", "tlg")
_MOST_IMAGES = 4096  # of all chains: more would cost time, and hardly move an interval
_LEAST_DRAWS = 16


class Regions:
    """The labels that a run knows, or ``others`` on its grid, and groups of them.

    ``listed`` has the labels' numbers and then the groups' names. ``measured`` has those of them
    that meet the grid, in the order of the last axis of the draws.
    """

    def __init__(
        self,
        result: Result,
        names: Mapping[int, str],
        groups: Groups,
        threshold: Threshold,
        others: Labels | None = None,
    ) -> None:
        labels = others or result.labels
        assert labels is not None
        self.result, self.labels, self.are_known = result, labels, others is None
        self.names, self.groups, self.threshold = names, groups, threshold
        present, grid = labels.present, result.scan.grid
        within = {k: row for k, some in groups.items() if (row := np.isin(present, some)).any()}
        self.listed: list[int | str] = [*labels.listed.tolist(), *groups]
        self.measured: list[int | str] = [*present.tolist(), *within]
        self.members = np.vstack([np.eye(len(present), dtype=bool), *within.values()])
        label, pixel, fraction = shares(labels, grid.shape)
        single = sparse.csr_array((fraction, (label, pixel)), (len(present), math.prod(grid.shape)))
        self.fractions = sparse.csr_array(self.members.astype(float)) @ single
        self.fractions.sort_indices()
        self.sizes = self.fractions.sum(axis=1)

    @property
    def figures(self) -> list[str]:
        """Those of ``FIGURES`` that this scan has. The peak needs lengths in mm."""
        return [name for name in FIGURES if name != "peak" or self.result.scan.length_unit == "mm"]

    def reference(self, reference: Any) -> np.ndarray:
        """True for the labels that make up the reference, which has numbers and names."""
        given = self.labels, self.names, self.groups, "The reference"
        chosen, present = labels_meant(reference, *given), self.labels.present.tolist()
        if absent := [label for label in chosen if label not in present]:
            raise InputError(
                f"The reference {absent[0]} lies outside the grid. Choose from {listing(present)}."
            )
        return np.isin(present, chosen)

    def unit(self, figure: str, activity: str | None = None) -> str:
        """That of a figure, if the activity is in the scan's unit or in the one given."""
        scan = self.result.scan
        activity = activity or scan.activity_unit
        power = "³" if len(scan.grid.shape) == 3 else "²"
        volume = {"mm³": "mL", "mm²": "cm²"}.get(cube := scan.length_unit + power, cube)
        units = {"total": f"{activity} × {cube}", "tlg": f"{activity} × {volume}"}
        return (units | {"volume": volume, "mtv": volume}).get(figure, activity)

    def draws(
        self, figures: list[str], reference: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Each figure's ``(chain, draw, region)``, over the mean of any ``reference`` in that draw.

        Those of the image come from one pass over draws that are spread evenly through the run.
        """
        means, totals, volumes = self._stored
        scan, (chains, length) = self.result.scan, means.shape[:2]
        in_unit = (0.001 if len(scan.grid.shape) == 3 else 0.01) if scan.length_unit == "mm" else 1
        found = {"mean": means, "total": totals, "volume": volumes * in_unit}
        kept = slice(0, length, math.ceil(length / max(_MOST_IMAGES // chains, _LEAST_DRAWS)))
        found |= self._of_the_images([name for name in figures if name in _OF_THE_IMAGE], kept)
        if "mtv" in found:
            found["mtv"] = found["mtv"] * volumes[:, kept] * in_unit
            found["tlg"] = found["tlg"] * totals[:, kept] * in_unit
        if reference is None or not reference.any():
            return {name: found[name] for name in figures}
        labels = len(reference)
        level = joint_means(means[..., :labels], volumes[..., :labels], reference[None])
        return {k: found[k] / (level[:, kept] if k in _OF_THE_IMAGE else level) for k in figures}

    @cached_property
    def _stored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Means, totals and volumes: each structure's own if the run knew it, else its pixels'."""
        result, labels = self.result, self.members.shape[1]
        drawn = self.sizes[:labels] * math.prod(result.scan.grid.spacing)
        if self.are_known:
            means, totals = result.unknowns["region_mean"], result.unknowns["region_total"]
        else:
            means = pixel_means(result._stored, self.fractions[:labels])
            totals = means * drawn
        volumes, groups = volumes_of(means, totals, drawn), self.members[labels:]
        return (
            np.concatenate([means, joint_means(means, volumes, groups)], axis=2),
            np.concatenate([totals, totals.astype(np.float64) @ groups.T], axis=2),
            np.concatenate([volumes, volumes @ groups.T], axis=2),
        )

    def _of_the_images(self, figures: list[str], kept: slice) -> dict[str, np.ndarray]:
        """With ``mtv`` and ``tlg`` as fractions of the region's volume and of its total."""
        if not figures:
            return {}
        grid, means = self.result.scan.grid, self._stored[0]
        peaks = Peaks(grid, self.fractions) if "peak" in figures else None
        lesions = None
        if figures != ["peak"]:
            lesions = Lesions(grid, self.fractions, self.members, self.threshold)
        of_peaks, of_lesions = [], []
        for draw in range(means.shape[1])[kept]:
            images = self.result._stored.images(draw)
            if peaks:
                of_peaks.append(peaks(images))
            if lesions:
                of_lesions.append(np.stack(list(map(lesions, images, means[:, draw])), axis=1))
        found = {"peak": np.stack(of_peaks, axis=1)} if peaks else {}
        if lesions:
            found.update(zip(("max", "mtv", "tlg"), np.stack(of_lesions, axis=2), strict=True))
        return found
