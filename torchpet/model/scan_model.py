"""The posterior of a scan as a module that a user evaluates: what ``torchpet.posterior`` gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpet.errors import InputError
from torchpet.model import differentiable
from torchpet.model.inversion import field_of, log_jacobian
from torchpet.model.posterior import Posterior
from torchpet.model.unknowns import Position

Array = Any  # a tensor, or whatever NumPy takes as an array
Values = Mapping[str, Array] | None


class ScanModel(nn.Module):
    """The model of one scan, as ``posterior`` returns it. Calling it gives ``log_density``.

    An ``image`` u or a field ``z`` is an array or a tensor of the grid's shape, or a batch of them
    on a first axis. Results are tensors, with that axis only if an argument had it, and autograd
    gives their first derivatives. ``unknowns`` maps names to values, each of the unknown's shape or
    a batch; those left out are as in the property ``unknowns``.
    """

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self._posterior = posterior

    @property
    def hyperparameters(self) -> dict[str, float]:
        """The numbers in force, by config key."""
        return self._posterior.hyperparameters

    @property
    def unknowns(self) -> dict[str, Tensor]:
        """The default value of each unknown: the one around which chains would start."""
        values = self._posterior.unknowns.values(self._posterior.centre)
        return {name: value[0] for name, value in values.items()}

    @property
    def start(self) -> Tensor:
        """The field z around which chains would start."""
        return self._posterior.start[0].clone()

    def forward(self, *arguments: Any, **options: Any) -> Tensor:
        """``log_density``."""
        return self.log_density(*arguments, **options)

    def log_density(
        self,
        image: Array = None,
        *,
        z: Array = None,
        unknowns: Values = None,
        jacobian: bool = False,
    ) -> Tensor:
        """ln p(y | u) + ln p(z) + ln p(unknowns), up to a constant, at an image or at a field.

        It is the density with respect to z, which runs sample and ``map_estimate`` maximises, even
        at an image. With ``jacobian`` it is the density with respect to u: ln |∂u/∂z| less.
        """
        x, at, is_batch = self._point(image, z, unknowns)
        posterior = self._posterior
        if z is None:
            image, z = x, field_of(posterior, x, at)
        elif jacobian:
            raise InputError("jacobian=True is the density of an image. Give the image, not z.")
        else:
            image, z = differentiable.activity(posterior, x, at), x
        energy = differentiable.data_energy(posterior, image, at)
        energy = energy + differentiable.prior_energy(posterior, z, at)
        if at:
            energy = energy + posterior.unknowns.join(at).double().square().sum(1) / 2
        if jacobian:
            energy = energy + log_jacobian(posterior, z, at)
        return -energy if is_batch else -energy[0]

    def gradient(
        self,
        image: Array = None,
        *,
        z: Array = None,
        unknowns: Values = None,
        jacobian: bool = False,
    ) -> Tensor:
        """Of ``log_density``, with respect to whichever of the image and z is given."""
        x, _, is_batch = self._point(image, z, unknowns)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            point = {"image" if z is None else "z": x}
            total = self.log_density(**point, unknowns=unknowns, jacobian=jacobian).sum()
            (gradient,) = torch.autograd.grad(total, x)
        return gradient.contiguous() if is_batch else gradient[0].contiguous()

    def log_likelihood(
        self, image: Array = None, *, z: Array = None, unknowns: Values = None
    ) -> Tensor:
        """ln p(y | u), up to a constant. The image may have zeros."""
        image, at, is_batch = self._image(image, z, unknowns)
        energy = differentiable.data_energy(self._posterior, image, at)
        return -energy if is_batch else -energy[0]

    def expected_counts(
        self, image: Array = None, *, z: Array = None, unknowns: Values = None
    ) -> Tensor:
        """The mean counts, shaped like the scan's, and 0 in bins that the likelihood leaves out."""
        image, at, is_batch = self._image(image, z, unknowns)
        expected = differentiable.expected_counts(self._posterior, image, at)
        return expected if is_batch else expected[0]

    def activity(self, z: Array, *, unknowns: Values = None) -> Tensor:
        """The image u of a field."""
        image, _, is_batch = self._image(None, z, unknowns)
        return image if is_batch else image[0]

    def field(self, image: Array, *, unknowns: Values = None) -> Tensor:
        """The field z of a positive image: the inverse of ``activity``."""
        image, at, is_batch = self._point(image, None, unknowns)
        z = field_of(self._posterior, image, at)
        return z if is_batch else z[0]

    def _image(self, image: Array, z: Array, unknowns: Values) -> tuple[Tensor, Position, bool]:
        x, at, is_batch = self._point(image, z, unknowns)
        return x if z is None else differentiable.activity(self._posterior, x, at), at, is_batch

    def _point(self, image: Array, z: Array, unknowns: Values) -> tuple[Tensor, Position, bool]:
        """The image or field and the white values as batches of one size, and if any was one."""
        if (image is None) == (z is None):
            raise InputError("Give either an image or z=..., the field that the prior is on.")
        posterior = self._posterior
        name, x = ("The image", image) if z is None else ("z", z)
        x, is_batch = self._batch(name, x, posterior.start.shape[1:])
        if z is None and (x < 0).any():
            raise InputError("The image has negative values, and an activity cannot.")
        if not isinstance(unknowns, Mapping | None):
            raise InputError("unknowns must map the names of unknowns to their values.")
        known = posterior.unknowns.by_name
        at = {name: unknown.start for name, unknown in known.items()}
        for name, given in (unknowns or {}).items():
            if name not in known:
                names = ", ".join(known) or "none"
                raise InputError(f"The model has no unknown {name!r}. It has: {names}.")
            value, has_axis = self._batch(f"The unknown {name}", given, known[name].shape)
            at[name], is_batch = known[name].whiten(value), is_batch or has_axis
            if not at[name].isfinite().all():
                raise InputError(f"The unknown {name} must be above 0.")
        sizes = {len(batch) for batch in (x, *at.values())}
        if len(sizes - {1}) > 1:
            raise InputError(f"The batches must be of one size; got {sorted(sizes - {1})}.")
        x, *whites = (part.expand(max(sizes), *part.shape[1:]) for part in (x, *at.values()))
        return x, dict(zip(at, whites, strict=True)), is_batch

    def _batch(self, name: str, given: Array, shape: tuple[int, ...]) -> tuple[Tensor, bool]:
        """On the model's device, in its dtype and with a first axis; and whether it had one."""
        try:
            if given.is_complex() if isinstance(given, Tensor) else np.iscomplexobj(given):
                raise TypeError("it is complex")
            x = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, float))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} must be an array of real numbers ({error}).") from error
        x, shape = x.to(self._posterior.start), tuple(shape)
        is_batch = x.shape != shape
        if is_batch and (x.shape[1:] != shape or x.ndim == 0 or len(x) == 0):
            raise InputError(
                f"{name} has the shape {tuple(x.shape)}, but the model needs {shape}, "
                "or a batch of those on a first axis."
            )
        if not x.isfinite().all():
            raise InputError(f"{name} has values that are not finite.")
        return x if is_batch else x[None], is_batch
