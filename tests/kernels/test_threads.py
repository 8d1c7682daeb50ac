import os
import subprocess
import sys

import pytest
import torch

from tests.commands import ROOT
from torchpet import InputError
from torchpet.kernels import threads

SCRIPT = """if True:
    import multiprocessing, numba, torch, torchpet
    from torchpet.kernels import threads

    def work(seed):
        (torch.ones(2**18) + 1).sum()
        counts = torchpet.simulate(image_size=8, views=6, seed=seed).counts.sum()
        return counts, torch.get_num_threads(), numba.get_num_threads()

    assert work(0)[1:] == (1, 1)
    torch.set_num_threads(2)
    here = [work(0), work(1)]
    assert here[0][1:] == (2, 2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            assert pool.map_async(work, [0, 1]).get(60) == here
        except torchpet.InputError:
            assert not threads._released
    assert work(0) == here[0]
"""


@pytest.mark.skipif(sys.platform != "linux", reason="pools fork only on Linux")
def test_a_count_of_threads_holds_and_a_pool_can_fork():
    counts = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ | counts, cwd=ROOT, check=True)


def test_a_child_that_would_hang_is_told_to_spawn(monkeypatch):
    threads.ready()
    before = torch.get_num_threads()
    monkeypatch.setattr(threads.numba, "threading_layer", lambda: "omp")
    monkeypatch.setattr(threads, "_released", False)
    monkeypatch.setattr(threads, "_stranded", False)
    threads._in_child()
    torch.set_num_threads(before)
    with pytest.raises(InputError, match="spawn"):
        threads.ready()
