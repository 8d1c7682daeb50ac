"""The scanners that a STIR header may name in place of giving their sizes."""

from torchpet.errors import InputError
from torchpet.io.interfile import Header, plain

_DIAMETER, _DEPTH = "inner ring diameter (cm)", "average depth of interaction (cm)"
_KEYS = (
    *("number of rings", "number of detectors per ring", _DIAMETER, _DEPTH),
    *("distance between rings (cm)", "default bin size (cm)"),
)
_FLIGHT_KEYS = (  # each with its older name
    ("Maximum number of (unmashed) TOF time bins", "Number of TOF time bins"),
    ("Size of unmashed TOF time bins (ps)", "Size of timing bin (ps)"),
    ("TOF timing resolution (ps)", "timing resolution (ps)"),
)
_MI, _MI_FLIGHT = (544, 74.22, 0.94, 0.552296, 0.2206), (377, 13, 375.4)
_VISION = (798, 82, 0.7, 0.329114, 0.16, 264, 143.231 / 8, 214)
# By their names, the values of those keys as STIR has them.
_SCANNERS: dict[str, tuple[float, ...]] = {
    "ECAT 931": (8, 512, 102, 0.7, 1.35, 0.3129),
    "ECAT 951": (16, 512, 102, 0.7, 0.675, 0.312932),
    "ECAT 953": (16, 384, 76.5, 0.7, 0.675, 0.312932),
    "ECAT 921, ECAT EXACT, EXACT, ECAT 925, ECAT ART": (24, 384, 82.5, 0.7, 0.675, 0.3375),
    "ECAT 961, ECAT HR": (24, 784, 82.4, 0.7, 0.625, 0.165),
    "ECAT 962, ECAT HR+": (32, 576, 82.4, 0.7, 0.485, 0.225),
    "ECAT 966, ECAT EXACT 3D, EXACT 3D, ECAT HR++": (48, 576, 82.4, 0.7, 0.485, 0.225),
    "ECAT 1080, Biograph 16, 1080": (41, 672, 82.4, 0.7, 0.4, 0.2),
    "Siemens mMR, mMR, 2008": (64, 504, 65.6, 0.7, 0.40625, 0.208626),
    "Siemens mCT, mCT, 2011, 1104, 1094": (55, 672, 84.2, 0.7, 0.4054, 0.2005, 13, 312, 555),
    "Siemens Vision 600, Vision 600, 1208": (80, *_VISION),
    "Siemens Quadra, Quadra, 1232": (323, *_VISION),
    "GE Advance, Advance, GE Discovery LS, Discovery LS": (18, 672, 92.695, 0.84, 0.85, 0.1970177),
    "GE Discovery ST, Discovery ST": (24, 420, 88.62, 0.84, 0.654, 0.3195),
    "GE Discovery STE, Discovery STE": (24, 560, 88.62, 0.84, 0.654, 0.2397),
    "GE Discovery RX, Discovery RX": (24, 630, 88.62, 0.94, 0.654, 0.213),
    "GE Discovery 600, Discovery 600": (24, 512, 80.99, 0.84, 0.654, 0.23974),
    "GE Discovery 690, Discovery 690, GE Discovery 710, Discovery 710": (
        *(24, 576, 81.02, 0.94, 0.654, 0.21306),
        *(55, 89, 550),
    ),
    "GE Signa PET/MR, PET/MR Signa, Signa PET/MR": (
        *(45, 448, 62.36, 0.85, 0.556, 0.201565),
        *(351, 13.02, 390),
    ),
    **{
        f"GE Discovery MI {n} rings, Discovery MI{n}": (9 * n, *_MI, *_MI_FLIGHT)
        for n in (3, 4, 5, 6)
    },
    "Discovery MI": (-1, *_MI, *_MI_FLIGHT),
    "HRRT": (104, 576, 46.953, 0.7, 0.24375, 0.121875),
    "Positron HZL/R": (32, 384, 156, 0.7, 0.51875, 0.2),
    "PRT-1, RPT": (16, 384, 74.6, 0.7, 0.675, 0.31088),
    "RATPET": (8, 112, 11.5, 0.7, 0.625, 0.165),
    "PANDA": (1, 2048, 7.55, 1.0, 0.3, 0.01),
    "nanoPET": (81, 468, 34.8, 0.5, 0.117, 0.117),
    "HYPERimage": (22, 490, 20.794, 0.3, 0.14, 0.14),
}
_BY_NAME = {plain(name): row for names, row in _SCANNERS.items() for name in names.split(",")}
# The usual energy window in keV, and the energy resolution, as far as they are known.
_ENERGIES: dict[str, tuple[tuple[float, float] | None, float | None]] = {
    "Siemens mMR": ((430, 610), 0.145),
    "Siemens mCT": ((435, 650), None),
    "Siemens Vision 600": ((435, 585), None),
    "Signa PET/MR": (None, 0.105),
    **{f"Discovery MI{n}": (None, 0.094) for n in ("", 3, 4, 5, 6)},
}
_ONLY_IN_STIR = ("philips", "allegro", "gemini", "upenn", "hidac", "safir")


def complete(header: Header) -> None:
    """Fill in from 'originating system' what the header leaves out or sets to -1, as STIR does."""
    row = _BY_NAME.get(header.word("originating system", ""), ())
    for number, names in enumerate((*((key,) for key in _KEYS), *_FLIGHT_KEYS)):
        stated = [key for key in names if header.has(key)]
        if not stated or header.number(stated[0]) < 0:
            for key in stated:
                header.assume(key, None)
            if number < len(row) and row[number] > 0:
                header.assume(names[0], row[number])


def known_energy(header: Header) -> tuple[tuple[float, float] | None, float | None]:
    """The window and the resolution of its 'originating system', by any of that one's names."""
    row = _BY_NAME.get(header.word("originating system", "").replace("biographmmr", "mmr"))
    return next((x for name, x in _ENERGIES.items() if _BY_NAME[plain(name)] == row), (None, None))


def depth_of_interaction(header: Header) -> float:
    """In cm. STIR takes 0 for a scanner that it does not know."""
    if not header.has(_DEPTH) and header.word("originating system", "").startswith(_ONLY_IN_STIR):
        raise InputError(
            f"it leaves '{_DEPTH}' to its scanner, {header.text('originating system')[:40]!r}, "
            "whose sizes torchpet does not have. Add that key."
        )
    return header.number(_DEPTH, 0)
