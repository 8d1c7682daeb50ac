"""Score the default on realistic objects, or on any scan files that hold a truth.

    python -m experiments.calibration.cases runs/cases                # the reported kinds
    python -m experiments.calibration.cases runs/cases fitted         # or a kind, by its name
    python -m experiments.calibration.cases runs/cases FOLDER SCAN...

Scans that are already scored in the first folder are skipped.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torchpet as tp
from experiments.calibration.objects import COUNTS, FITTED, REPORTED, scan_of
from experiments.calibration.scores import score, table

_GROUPS = {"fitted": list(FITTED), "reported": list(REPORTED)}


def scans(source: str) -> Iterator[tuple[str, Callable[[], tp.Scan]]]:
    """Each scan's name, and what makes it."""
    if source in _GROUPS or source in FITTED | REPORTED:
        for kind in _GROUPS.get(source, [source]):
            for seed, counts in enumerate(COUNTS, start=100):
                yield f"{kind}, {counts:,}", partial(scan_of, kind, counts, seed)
        return
    path = Path(source)
    for file in sorted(path.glob("*.npz")) if path.is_dir() else [path]:
        yield file.stem, partial(tp.read_scan, file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sources", nargs="*", default=["reported"])
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    rows = {}
    for source in arguments.sources:
        for name, make in scans(source):
            file = arguments.folder / f"{name}.json"
            if not file.exists():
                if (scan := make()).truth is None:
                    parser.error(f"{name} holds no truth to score against")
                file.write_text(json.dumps(score(scan, tp.reconstruct(scan))))
            rows[name] = json.loads(file.read_text())
    print(table(rows))


if __name__ == "__main__":
    main()
