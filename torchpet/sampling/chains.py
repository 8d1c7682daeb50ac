"""A batch of chains: their position, the samplers that move its blocks, and the tuners."""

import copy
from collections.abc import Collection
from typing import Any

import torch

from torchpet.errors import InputError
from torchpet.kernels.layout import chains_innermost
from torchpet.model.revision import FIRST
from torchpet.model.target import Target
from torchpet.model.unknowns import Position
from torchpet.sampling.hmc import HMC
from torchpet.sampling.joint import can_carry_unknowns, joint_step, tuned_scales
from torchpet.sampling.preconditioner import Multilevel
from torchpet.sampling.sampler import Info, Sampler
from torchpet.sampling.sheared import Shear, ShearedHMC
from torchpet.sampling.tuning import tuner_for
from torchpet.sampling.tuning.dense import is_dense
from torchpet.sampling.tuning.shear import ShearTuner, fitted_shear, placed


class Chains:
    """A step moves z by a copy of ``sampler``, given the unknowns; then the unknowns, if any.

    Plain HMC moves both on one path instead, except in a run of the first revision.

    The sampler is set up once, with ``target``. Its methods are called through ``conditional``, the
    target given the chains' own unknowns, so that whatever it keeps of the model sees their values.

    The first ``warmup`` steps tune. The unknowns' coordinates are fitted again at the steps
    ``refits``, counted from 0, and the unknowns stay put for the first ``wait`` steps.
    """

    def __init__(
        self,
        sampler: Sampler,
        target: Target,
        warmup: int,
        *,
        refits: Collection[int] = (),
        wait: int = 0,
        paired: bool = False,
    ) -> None:
        self.sampler, self.target = copy.deepcopy(sampler), target
        self.sampler.setup(target)
        self.tuner = tuner_for(self.sampler, warmup)
        self.state: Any = None
        self.whites: Position = {}
        self.conditional = target
        self.unknowns_sampler = ShearedHMC(target, paired)
        self.unknowns_tuner = ShearTuner(warmup - wait)
        self._refits, self._wait, self.taken = refits, wait, 0
        self._is_joint = can_carry_unknowns(sampler) and target.posterior.revision > FIRST
        self._dense: Multilevel | None = None  # fitted in this very step: it gives a better shear

    @property
    def position(self) -> Position:
        return {"z": self.state.z, **self.whites}

    @property
    def shear(self) -> Shear | None:
        """The coordinates in which the unknowns are sampled, once they have been fitted."""
        return self.unknowns_sampler.shear

    def start(self, position: Position, after: "Chains | None" = None) -> None:
        """``after`` are earlier chains, whose tuning of the unknowns goes on here."""
        if after is not None and after.target.unknowns.by_name == self.target.unknowns.by_name:
            self.unknowns_sampler.load_state_dict(
                after.unknowns_sampler.state_dict() | {"momentum": None}
            )
        at_mean = self.target.given(self.target.unknowns.mean(position))
        z = at_mean.call(self.sampler.prepare, chains_innermost(position["z"]))
        self.move({**position, "z": z})
        if not self.state.energy.isfinite().all():
            raise InputError(
                "The posterior's energy is not finite where the chains start. Check that the "
                "components give finite values, and that the activity stays positive."
            )

    def move(self, position: Position) -> None:
        """Put the chains at a position. Call it too after a change of the target."""
        self.whites = {name: position[name] for name in self.target.unknowns.by_name}
        self.conditional, self.unknowns_sampler.force = self.target.given(self.whites), None
        self.state = self.conditional.call(self.sampler.init, chains_innermost(position["z"]))

    def keep_unknowns_waiting(self) -> None:
        """If they have not moved yet, put their start and their refits off by a step."""
        if self.taken <= self._wait:
            self.taken = min(self.taken, self._wait - 1)

    def step(self, generator: torch.Generator) -> Info:
        with_unknowns = bool(self.whites) and self.taken >= self._wait
        if with_unknowns and self._is_joint:
            if (placed_anew := self._refitted()) is not None:
                self.move(placed_anew)
            info = self._step_field(generator, jointly=True)
            if self._dense is not None:
                self.move(self._refitted() or self.position)
        else:
            info = self._step_field(generator, jointly=False)
            info = self._step_unknowns(info, generator) if with_unknowns else info
        self.taken += 1
        return info

    def _step_field(self, generator: torch.Generator, jointly: bool) -> Info:
        sampler, tuner, tuning = self.sampler, self.tuner, not self.tuner.is_done
        before, sheared = self.state, self.unknowns_sampler
        if tuning:
            before = self._adopt(before, self.conditional.call(tuner.before, sampler, before))
        if jointly:
            assert isinstance(sampler, HMC)
            self.state, self.whites, info = self.conditional.call(
                joint_step, sampler, sheared, before, self.whites, generator
            )
            self.conditional = self.target.given(self.whites)
            sheared.scales = tuned_scales(sheared) if tuning else sheared.scales
        else:
            self.state, info = self.conditional.call(sampler.step, before, generator)
        if tuning:
            tuned = self.conditional.call(tuner.after, sampler, before, self.state, info)
            self.state = self._adopt(self.state, tuned)
            self._dense = tuned["preconditioner"] if is_dense(tuned.get("preconditioner")) else None
        return info

    def _adopt(self, state: Any, parameters: dict[str, Any]) -> Any:
        return self.conditional.call(self.sampler.adopt, state, parameters)

    def _refitted(self) -> Position | None:
        """Fit the unknowns' coordinates, if that is due. Returns where the chains then belong."""
        sampler, dense, self._dense = self.unknowns_sampler, self._dense, None
        if self.taken not in self._refits and sampler.shear is not None and dense is None:
            return None
        sampler.axes = list(fitted_shear(sampler, self.position, dense))
        return placed(sampler, self.position)

    def _step_unknowns(self, info: Info, generator: torch.Generator) -> Info:
        """Returns the ``info`` of z's step, with the divergences and the gradients added."""
        position, sampler = self._refitted() or self.position, self.unknowns_sampler
        divergences, gradients = info.divergences, info.gradients + 1
        for _ in range(sampler.repeats if self.unknowns_tuner.is_done else 1):
            position, own = sampler.step(position, generator)
            divergences, gradients = divergences + own.divergences, gradients + own.gradients
        if not self.unknowns_tuner.is_done:
            vars(sampler).update(self.unknowns_tuner.after(sampler, None, None, own))
        before = self.state._asdict()
        self.move(position)
        # What the position does not tell, such as HMC's velocity, goes on as it was.
        untold = [name for name, value in self.state._asdict().items() if value is None]
        self.state = self.state._replace(**{name: before[name] for name in untold})
        return info._replace(divergences=divergences, gradients=gradients)

    def state_dict(self) -> dict[str, Any]:
        return {
            "sampler": self.sampler.state_dict(),
            "tuner": self.tuner.state_dict(),
            "at": None if self.state is None else self.state._asdict(),
            "whites": self.whites,
            "unknowns_sampler": self.unknowns_sampler.state_dict(),
            "unknowns_tuner": self.unknowns_tuner.state_dict(),
            "taken": self.taken,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        for name in ("sampler", "tuner", "unknowns_sampler", "unknowns_tuner"):
            getattr(self, name).load_state_dict(stored[name])
        self.taken = stored["taken"]
        if stored["at"] is not None:
            self.move({"z": stored["at"]["z"], **stored["whites"]})
            self.state = self.state._replace(**stored["at"])
