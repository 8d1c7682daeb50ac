import pytest
import torch

import torchpet
from torchpet.kernels.layout import plain_twins
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.sampling.chains import Chains
from torchpet.sampling.starts import scattered
from torchpet.sampling.warm_up import WarmUp
from torchpet.selection.stages import learning_stages

SAMPLERS = pytest.mark.parametrize("sampler", ["HMC", "PCN", "PCNL", "PDPCN"])


class StaysOnDevice(torch.overrides.TorchFunctionMode):
    """Fails if an image is taken to the host, or a tensor is made without naming its device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        if name in ("cpu", "numpy", "tolist", "__array__"):
            assert args[0].numel() <= 16, f"{name} of shape {args[0].shape}"
        if name in ("zeros", "ones", "empty", "full", "arange", "rand", "randn", "tensor", "eye"):
            assert "device" in kwargs, f"{name} with no device"
        return function(*args, **kwargs)


def tiny_scan():
    return torchpet.simulate(image_size=16, views=12, counts=2e4)


@SAMPLERS
@pytest.mark.parametrize("prior", ["Matern", "TVGaussian"])
def test_steps_stay_on_the_device(sampler, prior):
    scan, generator = tiny_scan(), torch.Generator().manual_seed(0)
    with plain_twins(), torch.no_grad():
        parts = {"operator": torchpet.Radon(8.0), "prior": getattr(torchpet, prior)(tv_weight=0.01)}
        posterior = assemble(scan, **parts)
        chains = Chains(getattr(torchpet, sampler)(), Target(posterior), warmup=2)
        chains.start(scattered(posterior, 2, generator))
        for _ in range(2):
            chains.step(generator)
        with StaysOnDevice():
            chains.step(generator)
    assert chains.state.energy.isfinite().all()


def test_learning_the_hyperparameters_works_without_the_kernels():
    with plain_twins(), torch.no_grad():
        posterior = assemble(torchpet.simulate(image_size=8, views=6, counts=5000))
        guess, (stage,) = posterior.hyperparameters, learning_stages(posterior)
        WarmUp(posterior, [stage], seed=0).finish()
    assert posterior.hyperparameters["variance"] != guess["variance"]
    assert stage.chains.state.energy.isfinite().all()


@SAMPLERS
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_run_on_a_gpu_resumes(sampler):
    engine, sampler = torchpet.Engine(warmup=20, draws=8), getattr(torchpet, sampler)()
    result = torchpet.reconstruct(tiny_scan(), sampler=sampler, engine=engine, device="cuda")
    draws = result.draws
    assert (torchpet.resume(result.folder, draws=12).draws[:, :8] == draws).all()


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_without_a_gpu_it_says_what_to_install():
    with pytest.raises(torchpet.InputError, match="CUDA build of PyTorch"):
        torchpet.reconstruct(tiny_scan(), device="cuda")
