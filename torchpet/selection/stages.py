"""Which stages a warm-up has, and in what order."""

from torchpet.model.posterior import Posterior
from torchpet.sampling.sampler import Sampler
from torchpet.sampling.warm_up import Stage
from torchpet.selection.admissible import AdmissibleSearch
from torchpet.selection.empirical_bayes import EmpiricalBayes
from torchpet.selection.mirrored import Settling
from torchpet.selection.sapg import SAPG


def learning_stages(posterior: Posterior) -> list[Stage]:
    """The Gaussian part comes first, learnt without TV; then the TV weight."""
    learnt, stages = posterior.learnt, list[Stage]()
    if learnt & {"variance", "length", "links"}:
        stages.append(EmpiricalBayes(posterior))
    if "tv_weight" in learnt:
        search = AdmissibleSearch(posterior)
        stages += [search, SAPG(posterior, search)]
    return stages


def stages_before(sampler: Sampler, chains: int, posterior: Posterior, learn: bool) -> list[Stage]:
    """All that comes before the sampler's own tuning."""
    stages = learning_stages(posterior) if learn else []
    if stages or sampler.needs_settling or posterior.unknowns:
        stages.append(Settling(posterior, chains))
    return stages
