"""Taking out of a change in the counts whatever a change in the image could explain."""

from torch import Tensor

from torchpet.linalg import conjugate_gradients
from torchpet.model.data.term import LocalData
from torchpet.model.typical import count_weighted_activity
from torchpet.model.unknowns import Position

_STEPS = 16  # each costs a gradient
_FLOOR = 0.01  # of the activity at which a typical count was emitted: empty pixels may move too


def absorb(
    data: LocalData,
    at: Position,
    image: Tensor,
    changes: list[Tensor],
    weights: list[Tensor],
    floor: float = _FLOOR,
) -> Tensor:
    """Fit images to ``changes`` by least squares, and leave the residuals in their place.

    Changes and weights come block by block, and the changes are batches. The fit is by conjugate
    gradients, scaled as MLEM's steps are at ``image``. It has no prior, so it takes out the
    prior's bias too, and stopping early is its only restraint. Returns the fitted images.
    """
    sensitivity, factors = data.sensitivity(at), [own.factors for own in data.likelihoods]
    level = image + floor * count_weighted_activity(image, sensitivity)
    scale = level / sensitivity.clamp_min(0.05 * sensitivity.max())

    def trues(images: Tensor) -> list[Tensor]:
        integrals = data.each(data.model.line_integrals(images), at)
        return [own * part for own, part in zip(factors, integrals, strict=True)]

    def back(values: list[Tensor]) -> Tensor:
        terms = zip(values, factors, weights, strict=True)
        return data.back_project((part * (own * weight) for part, own, weight in terms), at)

    pairs = zip(factors, weights, strict=True)
    normal = data.weighted_normal([own**2 * weight for own, weight in pairs], at)
    fitted = conjugate_gradients(normal, back(changes), lambda x: scale * x, _STEPS)[0]
    for change, explained in zip(changes, trues(fitted), strict=True):
        change -= explained
    return fitted
