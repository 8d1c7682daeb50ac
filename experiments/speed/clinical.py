"""Score a finished run against the truth."""

import argparse
from pathlib import Path

from experiments.speed.scores import score


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.speed.clinical", description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="each with an events.npz")
    parser.add_argument("--run", type=Path, help="only score this finished run of the last folder")
    parser.add_argument("--no-osem", action="store_true", help="score without tuning OSEM")
    options = parser.parse_args()
    score(options.run, options.folders[-1] / "truth" / "image.npy", not options.no_osem)


if __name__ == "__main__":
    main()
