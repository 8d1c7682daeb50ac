"""On a measured scan, with no truth: which image best predicts counts that it has not seen?

    python -m experiments.calibration.held_out SCAN

The counts are split binomially. Each method gets one half, and is scored by the Poisson deviance
of the other. MLEM's iterations and filter are chosen by that very score.
"""

import dataclasses
import sys

import numpy as np
import torch

import torchpet as tp
from experiments.calibration.rivals import filtered_mlem
from torchpet.model.data_term import data_term_of


def main() -> None:
    scan = tp.read_scan(sys.argv[1])
    first = np.random.default_rng(0).binomial(scan.counts.astype(int), 0.5)
    background = None if scan.background is None else scan.background / 2
    seen, unseen = (
        dataclasses.replace(scan, counts=counts, background=background)
        for counts in (first, scan.counts - first)
    )
    data = data_term_of(unseen)

    def deviance(image: np.ndarray) -> float:
        return 2 * float(data(torch.from_numpy(image)[None]))

    result = tp.reconstruct(seen)
    ours, theirs = deviance(result.mean), min(map(deviance, filtered_mlem(seen)))
    print(f"posterior mean {ours:.0f} (converged: {result.converged}), best MLEM {theirs:.0f}")


if __name__ == "__main__":
    main()
