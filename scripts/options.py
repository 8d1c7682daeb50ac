"""The config file and the docs' tables that follow from the declarations of a reader's options."""

import json
import re
from pathlib import Path

from torchpet.io.scans.options import Kind, Options

ROOT = Path(__file__).resolve().parents[1]
#: What the docs call the kinds of file. A group comes before its members.
KINDS = {
    Kind.ANY: "all",
    Kind.SINOGRAM: "sinograms of planes",
    Kind.RAW_LIST: "raw lists",
    Kind.ARRAY: "arrays",
    Kind.STIR_PLANES: "STIR rebinned",
    Kind.STIR_3D: "STIR in 3-D",
    Kind.PETRIC: "PETRIC",
    Kind.LINES: "lines",
    Kind.PREPARED_LIST: "prepared lists",
    Kind.EVENT_FILE: "event files",
    Kind.PETSIRD: "PETSIRD",
    Kind.MMR: "mMR",
    Kind.SAFIR: "SAFIR",
}


def config() -> str:
    lines = [
        "# The options of torchpet.read_scan. With no path, a scan is simulated.",
        "# `python -m scripts.reference` writes this file from torchpet/io/scans/options.py.",
        "path: null",
    ]
    for name, option in Options.declared().items():
        lines.append(f"{name}: {as_yaml(option.default)} # {option.takes.replace('`', '')}")
    return "\n".join(lines) + "\n"


def as_yaml(default: object) -> str:
    return default if isinstance(default, str) else json.dumps(default)


def files_that_take(kinds: Kind) -> str:
    names = []
    for kind in sorted({*KINDS, *Kind}, key=lambda kind: (-len(kind), kind.value)):
        if kind in kinds:
            names.append(KINDS[kind])
            kinds &= ~kind
    return ", ".join(names)


def with_table(page: Path, heading: str, rows: list[str]) -> str:
    """The page, with new rows in the table of three columns that has this heading."""
    table = "\n".join([heading, "|---|---|---|", *rows, ""])
    pattern = rf"^{re.escape(heading)}\n(?:\|.*\n)+"
    text, found = re.subn(pattern, lambda _: table, page.read_text(encoding="utf-8"), flags=re.M)
    if found != 1:
        raise ValueError(f"{page} must have one table that begins {heading}")
    return text


def files() -> dict[Path, str]:
    """Each file that follows from the declarations, with the text that it should have."""
    meanings, defaults = ["| `path` | file or `file:key` | The prompts |"], []
    for name, option in Options.declared().items():
        meanings.append(f"| `{name}` | {option.takes} | {option.meaning} |")
        default, kinds = as_yaml(option.default), files_that_take(option.kinds)
        defaults.append(f"| `data.{name}` | `{default}` | {kinds} |")
    guide, keys = ROOT / "docs" / "your-data.md", ROOT / "docs" / "configuration.md"
    return {
        ROOT / "conf" / "data" / "file.yaml": config(),
        guide: with_table(guide, "| `data.` | Takes | Meaning |", meanings),
        keys: with_table(keys, "| Key | Default | Files that take it |", defaults),
    }
