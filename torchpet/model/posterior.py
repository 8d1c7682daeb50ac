"""The posterior that joins the components."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchpet.kernels.chains import combined, weighted
from torchpet.model.anatomy import Anatomy
from torchpet.model.component import Component
from torchpet.model.data_term import DataTerm
from torchpet.model.learning.update import Update
from torchpet.model.priors import Prior
from torchpet.model.reparametrizations import Reparametrization
from torchpet.model.revision import LATEST
from torchpet.model.scatter_error import ScatterError
from torchpet.model.unknowns import Gradients, Position, Unknowns, bound

_ROUNDING = 1e-5  # by which machines may differ on a value that is computed from the scan
_AIR = 1e-9  # its weight in a structure's figures: one that was always 0 would count as stuck
_REGION_FIGURES = {"region_mean": 1, "region_total": 1}  # that a draw keeps, with their axes


class Posterior(nn.Module):
    """The components, set up for one scan. ``start`` is a rough image of z, a batch of one.

    The activity is 0 outside the ``support``, if there is one. There z has only its prior.
    """

    start: Tensor
    support: Tensor | None

    def __init__(
        self,
        data: DataTerm,
        reparametrization: Reparametrization,
        prior: Prior,
        start: Tensor,
        anatomy: Anatomy | None = None,
        support: Tensor | None = None,
        revision: int = LATEST,
        scatter_error: ScatterError | None = None,
    ) -> None:
        super().__init__()
        self.revision, self.scatter_error = revision, scatter_error
        self.data, self.reparametrization, self.prior = data, reparametrization, prior
        self.anatomy, self._of_anatomy = anatomy, Unknowns(anatomy)
        self.register_buffer("start", start)
        self.register_buffer("support", None if support is None else support.to(start), False)
        if support is not None:
            data.restrict(support)
        self.terms = prior.named_terms()
        self.unknowns, self._of_activity = Unknowns(self), Unknowns(reparametrization)
        has_regions = anatomy is not None and anatomy.outlines is not None
        self.unknowns.require_free_names(_REGION_FIGURES if has_regions else {})

    def activity(self, z: Tensor, at: Position | None = None) -> Tensor:
        """The image u, with the unknowns ``at`` a position."""
        with bound(at):
            field = self.reparametrization(z)
            image = field if self.anatomy is None else self.anatomy.activity(field, z)
            return self.within_support(image)

    def within_support(self, images: Tensor) -> Tensor:
        return images if self.support is None else weighted(self.support, images)

    def pull_back(
        self,
        z: Tensor,
        gradient: Tensor,
        at: Position | None = None,
        *,
        into: Gradients | None = None,
    ) -> Tensor:
        """Turn a gradient with respect to u into one with respect to z, by the chain rule.

        The gradients with respect to the unknowns that u depends on are added ``into`` a dict.
        """
        gradient = self.within_support(gradient)
        with bound(at):
            direct = None
            if (anatomy := self.anatomy) is not None:
                field = self.reparametrization(z)
                self._of_anatomy.add_gradients(
                    into, lambda f: anatomy.activity(f, z), field, gradient
                )
                gradient, direct = anatomy.pull_back(field, z, gradient)
            self._of_activity.add_gradients(into, self.reparametrization, z, gradient)
            in_z = self.reparametrization.backward(z, gradient)
            return in_z if direct is None else combined((1, in_z), (1, direct))

    def reported(
        self, position: Position, generator: torch.Generator | None = None
    ) -> dict[str, Tensor]:
        """What a draw keeps: the ``image``, and the other values by name.

        Only runs of the first revision use the ``generator``, for their structures' figures.
        """
        with bound(position):
            z, values = position["z"], self.unknowns.values()
            gain = 1.0 if self.scatter_error is None else self.scatter_error(values)
            if self.anatomy is not None:
                factor = gain if self.support is None else gain * self.support.clamp_min(_AIR)
                values |= self.anatomy.regions(self.reparametrization(z), z, factor, generator)
            image = self.activity(z)
            if self.anatomy is not None:  # a soft outline's rare w < 0 undershoots beside it
                image = image.clamp_min(0)
            return {"image": image if self.scatter_error is None else image * gain, **values}

    def apparent(self, draw: Mapping[str, Tensor]) -> Tensor:
        """The image that the counts see in a ``reported`` draw: with the scatter's error in it."""
        image = draw["image"]
        return image if self.scatter_error is None else image / self.scatter_error(draw)

    @property
    def components(self) -> dict[str, Component]:
        data = {"operator": self.data.operator, "likelihood": self.data.likelihood}
        field = {"reparametrization": self.reparametrization, "prior": self.prior}
        anatomy = {} if self.anatomy is None else {"anatomy": self.anatomy}
        return {**data, **field, **self.terms, **anatomy}

    @property
    def hyperparameters(self) -> dict[str, float]:
        """By config key. A name that is taken already gets its component's before it."""
        values: dict[str, float] = {}
        for owner, part in self.components.items():
            for name, value in part.hyperparameters.items():
                values[f"{owner}.{name}" if name in values else name] = value
        return values

    @property
    def learnt(self) -> set[str]:
        """The hyperparameters and maps of the prior that the warm-up is to choose."""
        return self.prior.learnt.union(*(term.learnt for term in self.terms.values()))

    def offered_updates(self) -> list[tuple[str, Update]]:
        """The components' rules for learning, each with the name of its component."""
        parts = self.components.items()
        return [(owner, update) for owner, part in parts for update in part.offered_updates()]

    def update(self, values: Mapping[str, Mapping[str, Any]]) -> None:
        """Put hyperparameters and learnt maps in force, given by component as in ``frozen``."""
        for owner, own in values.items():
            if own:
                self.components[owner].update(**own)

    @property
    def centre(self) -> Position:
        """The one position that chains start around."""
        return {"z": self.start, **{k: u.start for k, u in self.unknowns.by_name.items()}}

    def move_centre(self, position: Position) -> None:
        """To the mean of some chains."""
        self.start = position["z"].mean(0, keepdim=True).contiguous()
        self.unknowns.start_at({name: x.mean(0, keepdim=True) for name, x in position.items()})

    def learning_unknowns(self) -> Unknowns:
        """Those that are sampled while hyperparameters are learnt: with outlines, all."""
        return Unknowns(
            self, confounded=self.anatomy is not None and self.anatomy.outlines is not None
        )

    def frozen(self) -> dict[str, dict[str, Any]]:
        """The hyperparameters and learnt maps, by component: none of the user's tensors."""
        return {
            owner: part.hyperparameters | {name: getattr(part, name) for name in part.learnt_maps}
            for owner, part in self.components.items()
        }

    def take_frozen(self, frozen: Mapping[str, Mapping[str, Any]]) -> None:
        """Load another run's ``frozen``, and keep the activity at which chains start.

        A value that a component does not learn stays its own, unless only rounding parts the two.
        """
        with torch.no_grad():
            activity = self.reparametrization(self.start)
            for owner, part in self.components.items():
                stored, chosen = frozen.get(owner, {}), {*part.learnt, *part.learnt_maps}
                for name, own in part.hyperparameters.items():
                    if math.isclose(stored.get(name, math.nan), own, rel_tol=_ROUNDING):
                        chosen.add(name)
                part.update(**{name: value for name, value in stored.items() if name in chosen})
            self.start = self.reparametrization.inverse(activity)
