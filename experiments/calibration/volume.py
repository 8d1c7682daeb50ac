"""Does one posterior for a stack of planes beat one posterior for each plane?

python -m experiments.calibration.volume
"""

import dataclasses

import numpy as np

import torchpet as tp
from torchpet.analysis.maps import in_object, psnr


def plane_of(scan: tp.Scan, plane: int) -> tp.Scan:
    grid = tp.Grid(scan.grid.shape[1:], scan.grid.pixel_size)
    arrays = {key: getattr(scan, key) for key in ("counts", "factors", "background", "mask")}
    taken = {key: array[plane] for key, array in arrays.items() if array is not None}
    return dataclasses.replace(scan, grid=grid, truth=None, **taken)


def main() -> None:
    scan = tp.simulate("brain", image_size=64, planes=8, views=30, counts=800_000)
    inside = in_object(scan.truth)
    ways = {"one volume": [scan], "plane by plane": [plane_of(scan, k) for k in range(8)]}
    for name, scans in ways.items():
        results = [tp.reconstruct(part) for part in scans]
        mean, low, high = (
            np.reshape([result.maps[key] for result in results], scan.grid.shape)
            for key in ("mean", "hpdi_low", "hpdi_high")
        )
        held = ((low <= scan.truth) & (scan.truth <= high))[inside].mean()
        print(
            f"{name}: PSNR {psnr(mean, scan.truth):.2f} dB, 95% intervals hold {held:.1%}, "
            f"{sum(result.summary['seconds'] for result in results):.0f} s, "
            f"converged: {all(result.converged for result in results)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
