"""Compare the posteriors of one simulated list, as it is and binned."""

import argparse
from pathlib import Path

import numpy as np

import torchpet as tp
from torchpet.analysis.maps import in_object
from torchpet.io.scans.lists.event_file import write_event_file
from torchpet.simulation.events import simulate_events

_FWHM = 12.0


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m experiments.calibration.binned", description=__doc__
    )
    parser.add_argument("out", type=Path, help="where the list and its two runs are kept")
    out = parser.parse_args().out
    out.mkdir(parents=True)
    head = {"image_size": 28, "planes": 12, "counts": 150_000, "background_fraction": 0.2}
    write_event_file(simulate_events(**head, fwhm=_FWHM, tof_fwhm=60).events, out / "events.npz")
    scans = [tp.read_scan(out / "events.npz", binned=binned) for binned in (False, True)]
    listed, bins = (
        tp.reconstruct(scan, out / name, operator=tp.Radon(fwhm=_FWHM))
        for scan, name in zip(scans, ("list", "bins"), strict=True)
    )
    truth = np.asarray(scans[0].truth)
    inside = in_object(truth)
    third = np.digitize(truth, np.quantile(truth[inside], [1 / 3, 2 / 3]))
    print(f"converged: {listed.converged} and {bins.converged}. Bins over the list:")
    for k, name in enumerate(("coldest", "middle", "hottest")):
        region = inside & (third == k)
        means = bins.mean[region].mean() / listed.mean[region].mean()
        wide, narrow = ((run.hpdi_high - run.hpdi_low)[region].mean() for run in (bins, listed))
        print(f"the {name} third of the object: mean {means:.4f}, width {wide / narrow:.3f}")


if __name__ == "__main__":
    main()
