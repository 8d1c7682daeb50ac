"""Sending each rank its shard of a scan that rank 0 holds whole."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.jobs.shards.leader import Leader
from torchpet.scan import Events, Lines, ObliqueSinograms, ParallelBeam, Scan
from torchpet.scan.mu_map import MuMap
from torchpet.scan.scatter import Scatter

_GEOMETRIES = {kind.__name__: kind for kind in (ParallelBeam, Lines, Events, ObliqueSinograms)}
#: The fields that a data term needs, beside the geometry and the grid.
_SENT = (
    *("counts", "factors", "background", "mask", "activity_unit", "length_unit"),
    *("sensitivity", "background_total", "sample", "tof_window"),
)


def deal(leader: Leader, number: int, scan: Scan) -> Scan:
    """Have the other ranks keep their shards under this ``number``, and return rank 0's."""
    group = leader.group
    if scan.max_subsets < group.size:
        raise InputError(
            f"The scan has only {scan.max_subsets} {scan.geometry.subset_unit} for {group.size} "
            "ranks. Use fewer."
        )
    own = scan_in(_message(scan.subset(0, group.size)))  # just as the others get theirs
    leader.ask("deal", number=number)
    with group.together():
        for rank in range(1, group.size):
            group.send(_message(scan.subset(rank, group.size)), to=rank)
    return own


def _message(shard: Scan) -> dict[str, Any]:
    geometry, grid = shard.geometry, shard.grid
    return {
        "kind": next(name for name, kind in _GEOMETRIES.items() if isinstance(geometry, kind)),
        "geometry": geometry.arrays(),
        "grid": [grid.shape, grid.pixel_size, grid.plane_spacing],
        "fields": {name: getattr(shard, name) for name in _SENT},
        "scatter": None if shard.scatter is None else _of_scatter(shard.scatter),
    }


def _of_scatter(scatter: Scatter) -> dict[str, Any]:
    mu = scatter.mu_map
    return {**scatter.arrays(), "mu": mu.mu, "spacing": mu.grid.spacing, "centre": mu.centre}


def _scatter_in(message: Mapping[str, Any]) -> Scatter:
    mu, (plane_spacing, pixel_size, _) = message["mu"], message["spacing"]
    grid = Grid(mu.shape, pixel_size, plane_spacing)
    return Scatter.of(message, MuMap(mu, grid, message["centre"]))


def scan_in(message: Mapping[str, Any]) -> Scan:
    """The shard that was sent. It is not checked, since it may have no counts."""
    shape, *spacing = message["grid"]
    grid = Grid(tuple(shape), *spacing)
    geometry = _GEOMETRIES[message["kind"]](**message["geometry"])
    ones = np.ones(message["fields"]["counts"].shape)
    scatter = None if message["scatter"] is None else _scatter_in(message["scatter"])
    return Scan(ones, grid=grid, geometry=geometry).with_bins(**message["fields"], scatter=scatter)
