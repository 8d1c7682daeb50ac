"""The engine's settings: how many chains, and for how long."""

import math

from torchpet.errors import InputError, integer, number
from torchpet.state.settings import AUTO, Configurable, set_later

_LARGEST_FILE = 2**31  # bytes of draws, where a fixed length leaves the thinning to the engine
_LEAST_CAPACITY = 256  # draws of each chain, so that halving leaves enough for the diagnostics
_DRAWS_PER_ESS = 10  # more kept draws than this for each effective one only repeat each other
FEWEST_DRAWS = 4  # that the diagnostics can work with
_FEWEST_TO_JUDGE = 32  # of each chain; with fewer, chance lifts some voxel's R-hat over the limit


def _optional(name: str, value: int | str | None, least: int) -> int | None:
    return None if value in (None, AUTO) else integer(name, value, least=least)


class Engine(Configurable):
    """How long to sample: until every pixel has ``target_ess``, or for ``max_seconds``.

    Left to ``auto``, ``max_seconds`` stops no run that is on course: after half an hour it stops
    one whose diagnostics have stalled, or that would have to be a hundred times longer. No limit
    cuts the warm-up short, so a run may take longer than a given one.

    ``warmup`` is the number of steps in which the sampler tunes itself. ``draws``, for each
    chain, fixes the length instead. ``thin`` is the number of steps from one kept draw to the
    next. Left to ``auto`` it starts at one, and the engine doubles it to keep the file of draws
    within ``max_gigabytes``. A given one stays as it is, whatever the file's size.
    """

    def __init__(
        self,
        chains: int = 16,
        warmup: int | str | None = AUTO,
        draws: int | None = None,
        thin: int | str | None = AUTO,
        target_ess: float = 400,
        max_seconds: float | str | None = AUTO,
        max_gigabytes: float = 16,
    ) -> None:
        self.chains = integer("engine.chains", chains, least=1, most=4096)
        self.warmup = _optional("engine.warmup", warmup, 0)
        self.draws = _optional("engine.draws", draws, 1)
        self.thin = _optional("engine.thin", thin, 1)
        self.target_ess = number("engine.target_ess", target_ess, above=0)
        self.max_seconds: float | None = None
        if max_seconds not in (None, AUTO):
            self.max_seconds = number("engine.max_seconds", max_seconds, above=0)
        self.max_gigabytes = number("engine.max_gigabytes", max_gigabytes, above=0)

    @property
    def steps(self) -> int | None:
        """The number of steps after the warm-up, if it is fixed."""
        return None if self.draws is None else self.draws * (self.thin or 1)

    def capacity(self, draw_bytes: int) -> float:
        """The most draws of each chain that are kept before every other one is dropped."""
        if self.thin:
            return math.inf
        if self.draws is None:
            useful = max(_LEAST_CAPACITY, math.ceil(_DRAWS_PER_ESS * self.target_ess / self.chains))
        else:
            useful = min(self.draws, largest_capacity(draw_bytes))
        return min(useful, draws_that_fit(self, draw_bytes))

    def lengthened(self, **changes: float | str | None) -> "Engine":
        """The same with a new ``draws``, ``target_ess``, ``thin`` or limit of time or size."""
        changes = {name: value for name, value in changes.items() if value is not None}
        if {"draws", "target_ess"} <= changes.keys():
            raise InputError("Give engine.draws or engine.target_ess, not both.")
        released = {"draws": None} if "target_ess" in changes else {}
        later = {name: x for name, x in set_later(self).items() if name in self.settings}
        return Engine(**{**self.settings, **later, **released, **changes})


def largest_capacity(draw_bytes: int) -> int:
    return max(_LEAST_CAPACITY, _LARGEST_FILE // draw_bytes)


def draws_that_fit(engine: Engine, draw_bytes: int) -> float:
    """Of each chain, within ``max_gigabytes``. A given ``thin`` lifts that bound."""
    return math.inf if engine.thin else engine.max_gigabytes * 1e9 // draw_bytes


def lack_of_room(engine: Engine, draw_bytes: int) -> str | None:
    """What to tell the user if too few draws fit to judge convergence by.

    Thinning leaves half of them. Those should be twice the target, since the least of many
    estimates of the ESS is about half of the truth.
    """
    needed = 2 * max(_FEWEST_TO_JUDGE, math.ceil(2 * engine.target_ess / engine.chains))
    needed = min(needed, engine.draws or needed)
    if (fit := draws_that_fit(engine, draw_bytes)) >= needed:
        return None
    return (
        f"engine.max_gigabytes={engine.max_gigabytes:g} holds {fit:,.0f} draws of each chain, "
        f"which may be too few to show an ESS of {engine.target_ess:g} and a small R-hat at every "
        f"voxel. Raise it to {1.05 * needed * draw_bytes / 1e9:.3g}, or take a coarser grid."
    )
