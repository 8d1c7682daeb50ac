"""Which stages a warm-up has, and in what order."""

from torchpet.model.posterior import Posterior
from torchpet.sampling.sampler import Sampler
from torchpet.sampling.warm_up import Stage
from torchpet.selection.admissible import AdmissibleSearch
from torchpet.selection.empirical_bayes import EmpiricalBayes
from torchpet.selection.mirrored import Settling
from torchpet.selection.sapg import SAPG


def learning_stages(posterior: Posterior) -> list[Stage]:
    """The components' own updates come first, without TV; then the search for the TV weight."""
    stages: list[Stage] = []
    if any(update.starts_learning for _, update in posterior.offered_updates()):
        stages.append(EmpiricalBayes(posterior))
    if posterior.prior.tv_term.learnt:
        search = AdmissibleSearch(posterior)
        stages += [search, SAPG(posterior, search)]
    return stages


def stages_before(sampler: Sampler, chains: int, posterior: Posterior, learn: bool) -> list[Stage]:
    """All that comes before the sampler's own tuning."""
    stages = learning_stages(posterior) if learn else []
    if stages or sampler.needs_settling or posterior.unknowns:
        stages.append(Settling(posterior, chains))
    return stages
