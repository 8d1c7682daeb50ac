"""What a header says that its values are, held against what they are taken for."""

import re

import numpy as np

from torchpet.errors import InputError
from torchpet.io.interfile import Header
from torchpet.io.scans.stir.projection_data import ProjectionData
from torchpet.physics.consistency.notes import warn_and_note

_ROUNDING = 1e-4  # of the numbers in a header, which have about six digits
_NOT_EMISSION = ("transmission", "blank", "attenuationcorrection", "normalisation", "normalization")
_CORRECTIONS = r"normali[sz]\w*|attenuation|scatter|randoms?|decay|dead ?time|calibrat\w*"
_BED = ("start horizontal bed position (mm)", "start vertical bed position (mm)")
_FRAME = ("image duration (sec)[1]", "image relative start time (sec)[1]")


def require_prompts(header: Header) -> None:
    if header.word("pet data type", "") in _NOT_EMISSION:
        raise InputError(
            f"its 'PET data type' is {header.text('pet data type')}, not Emission. "
            "Give the prompts as data.path."
        )
    if applied := re.findall(_CORRECTIONS, header.text("applied corrections", "").lower()):
        warn_and_note(
            f"{header.path}: its 'applied corrections' include {', '.join(applied)}. The model is "
            "of the prompts as counted, so the intervals are wrong for corrected data."
        )


def require_alike(
    name: str, data: ProjectionData, prompts: ProjectionData, rebinned: bool = False
) -> None:
    """Refuse a companion of other lines. If ``rebinned``, only their planes need agree."""

    def alike(ours: object, theirs: object) -> bool:
        a, b = np.asarray(ours), np.asarray(theirs)
        return a.shape == b.shape and np.allclose(a, b, rtol=_ROUNDING, atol=_ROUNDING)

    def differing(keys: tuple[str, ...]) -> list[str]:
        both = [key for key in keys if data.header.has(key) and prompts.header.has(key)]
        return [
            key for key in both if not alike(data.header.number(key), prompts.header.number(key))
        ]

    ours, theirs = data.flight, prompts.flight
    agreement = {
        "segments or sizes": (rebinned or sorted(data.segments) == sorted(prompts.segments))
        and (data.views, data.bins) == (prompts.views, prompts.bins),
        "rings": alike(data.ring_spacing, prompts.ring_spacing),
        "angles": alike(data.angles, prompts.angles),
        "bin positions": alike(data.positions, prompts.positions),
        "time-of-flight bins": ours is None or bool(theirs and alike(ours.offsets, theirs.offsets)),
    }
    for what, agree in agreement.items():
        if not agree:
            raise InputError(
                f"its {what} differ from those of {prompts.path.name}. "
                f"Give the {name} in the same layout as the prompts."
            )
    if name in ("background", "delayeds", "additive"):  # a norm serves any frame and bed
        for key in differing(_BED + _FRAME)[:1]:
            warn_and_note(
                f"{data.path}: its '{key}' is {data.header.number(key):g}, but that of the prompts "
                f"is {prompts.header.number(key):g}. Check that data.{name} is of the same frame."
            )
    if name == "factors" and data.header.word("pet data type", "") in _NOT_EMISSION[2:]:
        warn_and_note(
            f"{data.path}: its 'PET data type' is {data.header.text('pet data type')}. Correction "
            "factors are the reciprocals of data.factors: invert them, if that has not been done."
        )
