"""The stage that schedules the components' own updates of their hyperparameters."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpet.model.learning.evidence import EnergyGradients, Evidence
from torchpet.model.learning.observation import Observation, Phase
from torchpet.model.learning.update import Update
from torchpet.model.posterior import Posterior
from torchpet.model.target import Target
from torchpet.sampling.warm_up import Choice, Stage
from torchpet.selection.descent import are_stranded, bring_down
from torchpet.selection.mirrored import FALLING, mirrored_chains


class _Plan(NamedTuple):
    """A phase takes ``least`` steps, and up to ``most`` while an update has not settled."""

    least: int
    most: int
    #: Its steps at which the unknowns' coordinates are fitted again to the changed posterior.
    refits: tuple[int, ...] = ()


_SCHEDULE = {
    Phase.BURN_IN: _Plan(FALLING, FALLING),
    Phase.GAUSSIAN: _Plan(5, 20, refits=(0,)),
    Phase.STRUCTURE: _Plan(8, 8, refits=(1,)),
    Phase.SELECTION: _Plan(1, 1),
    Phase.REFINEMENT: _Plan(6, 42, refits=(0, 11)),
}

UNSETTLED = (
    "The learning had not settled when its steps ran out, so the prior may not suit the scan. "
    "See the hyperparameters in TensorBoard, and give those that drift."
)


class EmpiricalBayes(Stage):
    """Alternates a step of the chains with a step of every update that a component offers."""

    stateful = ("evidence", "updates", "steps", "phase", "phase_began", "is_settled")
    learns = True

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._offered = posterior, posterior.offered_updates()
        self._target = target = Target(
            posterior, keep=lambda term: term.joins_learning, unknowns=posterior.learning_unknowns()
        )
        self._refits: set[int] = set()  # of the chains' steps: each is entered just before it
        most = sum(plan.most for plan in _SCHEDULE.values())
        least = sum(plan.least for plan in _SCHEDULE.values())
        super().__init__(mirrored_chains(target, most, self._refits), least)
        self.evidence = Evidence(target.gaussian, bool(target.unknowns))
        self.phase, self.phase_began = int(Phase.BURN_IN), 0
        self.is_settled = True  # whether every update was, when the last phase ended

    @property
    def updates(self) -> list[dict[str, Any]]:
        """Their states, for the checkpoint."""
        return [update.state_dict() for _, update in self._offered]

    @updates.setter
    def updates(self, states: list[dict[str, Any]]) -> None:
        for (_, update), state in zip(self._offered, states, strict=True):
            update.load_state_dict(state)

    def advance(self, generator: torch.Generator) -> Choice:
        phase, step = Phase(self.phase), self.taken - self.phase_began
        is_read = phase == Phase.SELECTION and any(u.reads_covariances for _, u in self._offered)
        if is_read or step in _SCHEDULE[phase].refits:
            self._refits.add(self.chains.taken)
        if are_stranded(self.chains):
            bring_down(self.chains, generator)
        info = self.chains.step(generator)
        if phase == Phase.BURN_IN:
            self._schedule(phase, step, True)
            return Choice(info)
        seen = self._observe(phase, step)
        fraction = _gaussian_fraction([update for _, update in self._offered], seen)
        values: dict[str, dict[str, Any]] = {}
        z, is_settled = seen.position["z"], True
        for owner, update in self._offered:
            proposal = update.propose(seen, fraction)
            values.setdefault(owner, {}).update(proposal.values)
            z = z if proposal.z is None else proposal.z
            is_settled &= proposal.is_settled
            self.notes += proposal.notes
        self._schedule(phase, step, is_settled)
        if self.taken + 1 == self.steps:
            self.notes += [] if self.is_settled else [UNSETTLED]
            self.notes += [note for _, u in self._offered for note in u.closing_notes(seen)]
        return Choice(info._replace(gradients=info.gradients + 1), values, {"z": z})

    def _schedule(self, phase: Phase, step: int, is_settled: bool) -> None:
        """After a step: stay in the phase, lengthen it, or go on to the next."""
        plan = _SCHEDULE[phase]
        if step + 1 < plan.least:
            return
        if not is_settled and step + 1 < plan.most:
            self.steps += 1
            return
        if plan.least < plan.most:
            self.is_settled &= is_settled
        self.phase, self.phase_began = self.phase + 1, self.taken + 1

    def _observe(self, phase: Phase, step: int) -> Observation:
        posterior, position, shear = self._posterior, self.chains.position, self.chains.shear
        z, conditional = position["z"], self.chains.conditional
        self.evidence.observe(z, conditional.call(self._gradients, z))
        activity = conditional.call(posterior.activity, z).mean(0)
        activity = activity / posterior.reparametrization.typical
        roots = {} if shear is None else self._target.unknowns.split(shear.root)
        structures, grid = None, posterior.prior.grid
        if posterior.anatomy is not None:
            mean, given = z.mean(0, keepdim=True), conditional.given_mean()
            field = given.call(posterior.reparametrization, mean)
            structures = given.call(posterior.anatomy.activity_fractions, field, mean)
        return Observation(phase, step, position, self.evidence, grid, activity, roots, structures)

    def _gradients(self, z: Tensor) -> EnergyGradients:
        """The data's is what the prior leaves of the chains' own, which spares a projection."""
        target, gaussian = self._target, self._target.gaussian
        terms = {term: term.gradient(z) for term in target.terms if term.is_active}
        prior = sum(terms.values(), start=gaussian.gradient(z))
        data = self.chains.state.gradient - prior
        added = [term for term in target.prior.added_terms.values() if term in terms]
        if not added:
            return EnergyGradients(data, prior, None)
        mean = gaussian.mean.expand(1, *gaussian.grid.shape).clone()
        given = self.chains.conditional.given_mean()
        at_mean = torch.stack([given.call(term.gradient, mean) for term in added]).sum(0)
        at_chains = torch.stack([terms[term] for term in added]).sum(0)
        return EnergyGradients(data, prior, (at_chains, at_mean))


def _gaussian_fraction(updates: list[Update], seen: Observation) -> float | None:
    """The fraction of Σγ that the terms leave to the Gaussian; None if none has taken over."""
    fractions = [x for update in updates if (x := update.leaves_to_gaussian(seen)) is not None]
    return math.prod(fractions) if fractions else None
