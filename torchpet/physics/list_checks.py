"""What is refused or noted of any list, whether it is binned or not."""

from torchpet.errors import InputError
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.omissions import NO_ATTENUATION, NO_NORM, NO_SCATTER

_NO_RANDOMS = "There are no delayed coincidences, so randoms count as activity."
_NO_DEAD_TIME = "The list gives no dead time, so the activity is too low at high count rates."
_UNRECORDED = (0.001, 0.05)  # fractions of events on pairs that cannot count: noted, and refused


def require_prompts(prompts: int, ranks: int = 1) -> None:
    if not prompts:
        raise InputError("it has no prompts in that time. Check data.time, and what is delayed.")
    if prompts < ranks:
        raise InputError(f"it has too few events for {ranks} ranks. Check data.time, or use fewer.")


def tof_window(acquisition: Acquisition) -> float:
    """The length over which a pair's randoms spread evenly, in mm."""
    if not (window := acquisition.tof_window or 0) > 0:
        raise InputError(
            "it has delayeds and tof, but no tof_window. Give the whole length, in mm, over "
            "which randoms spread."
        )
    return window


def unrecorded_note(count: int, events: int) -> list[str]:
    words = f"{count / events:.1%} of the events lie on dead crystals or pairs out of coincidence"
    if count > _UNRECORDED[1] * events:
        raise InputError(f"{words}. The norm or the layout may be another scanner's.")
    return [f"{words}, and are left out."] * (count > _UNRECORDED[0] * events)


def omission_notes(acquisition: Acquisition, has_delayeds: bool) -> list[str]:
    """What the model leaves out, unless other software has supplied it."""
    supplied, notes = acquisition.supplied, []
    if supplied.sensitivity is None:
        notes += [NO_NORM] * (not acquisition.scanner.has_norm)
        notes += [NO_ATTENUATION] * (acquisition.mu_map is None)
    if supplied.background is None and supplied.scatter is None:
        notes += [NO_SCATTER] + [_NO_RANDOMS] * (not has_delayeds)
    if acquisition.exam.quantity and acquisition.per_second and acquisition.scanner.live is None:
        notes.append(_NO_DEAD_TIME)
    return notes
