"""Tiny runs, and components of a user's own, for the tests of a run's integrity."""

import functools

import numpy as np
import pytest
import torch

import torchpet
from tests.commands import contents
from tests.interruption import interrupted_at

FIXED = {"variance": 2.0, "length": 30.0}
SAMPLING = 12  # a step at which a run of ``FIXED`` hyperparameters has its first draws


@functools.cache
def scan():
    return torchpet.simulate(image_size=8, views=6, counts=5000, background_fraction=0.3, fwhm=30)


def run(out=None, **given):
    """By default nothing is learnt, and the sampler's steps are cheap."""
    usual = {
        "prior": torchpet.Prior(**FIXED),
        "sampler": torchpet.PCN(),
        "engine": torchpet.Engine(chains=2, warmup=8, draws=8),
    }
    return torchpet.reconstruct(scan(), out, threads=1, **usual | given)


def stopped(out, step=SAMPLING, **given):
    with interrupted_at(step):
        run(out, **given)
    return out


def assert_same(ours, theirs):
    assert np.array_equal(ours.draws, theirs.draws)
    assert ours.unknowns.keys() == theirs.unknowns.keys()
    assert all(np.array_equal(x, theirs.unknowns[name]) for name, x in ours.unknowns.items())
    for key in ("posterior_id", "hyperparameters", "notes", "divergences"):
        assert ours.summary[key] == theirs.summary[key]


def assert_refused(folder, cause, **lengths):
    before = contents(folder)
    with pytest.raises(torchpet.InputError, match=cause):
        torchpet.resume(folder, **lengths)
    lock = {folder / "checkpoint" / "lock": b""}
    assert contents(folder) | lock == before | lock


def total(x):
    return x.flatten(1).sum(1, dtype=torch.float64)


class Ridge(torchpet.Prior):
    def __init__(self, beta=0.1, shape=None, weights=None):
        super().__init__(**FIXED)
        self.beta, self.shape, self.weights = beta, shape, weights or {}

    def forward(self, z):
        return self.beta * self.weights.get(1, 1) * total((self.shape or torch.square)(z))


class RidgeTerm(torchpet.Term):
    def __init__(self, beta=0.1):
        super().__init__()
        self.beta = beta

    def forward(self, z):
        return self.beta * total(z**2)


class Guided(torchpet.Prior):
    """Reads a file into a buffer, a parameter, a hyperparameter or a mere attribute."""

    def __init__(self, path, into="buffer"):
        super().__init__(**FIXED)
        self.path, self.into = path, into

    def setup(self, grid, activity, start):
        super().setup(grid, activity, start)
        guide = torch.tensor(np.load(self.path), dtype=torch.float32)
        if self.into == "buffer":
            self.register_buffer("guide", guide)
        elif self.into == "hyperparameter":
            self.hyperparameters["level"] = float(guide.mean())
        else:
            self.guide = torch.nn.Parameter(guide) if self.into == "parameter" else guide

    def forward(self, z):
        return total((z - (self.hyperparameters.get("level") or self.guide)) ** 2)


class GuidedTerm(torchpet.Term):
    def __init__(self, path):
        super().__init__()
        self.guide = torchpet.SideImage(path)

    def forward(self, z):
        return total((z - self.guide.values) ** 2)


class Leaping(torchpet.PCN):
    """Takes several steps at a time."""

    def __init__(self):
        super().__init__()
        self.leaps = [1]

    def step(self, state, generator):
        for _ in range(int(self.leaps() if callable(self.leaps) else self.leaps[0])):
            state, info = super().step(state, generator)
        return state, info
