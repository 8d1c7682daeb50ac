import json
import signal
import subprocess
import sys

import numpy as np

import torchpet
from tests.commands import ENVIRONMENT, ROOT
from tests.jobs.mishaps import MISHAPS, RUNS

STATUS = {"kill": -signal.SIGKILL, "term": 143, "ctrl-c": 130, "full": 1, "none": 0}


def test_every_sampler_survives_every_mishap_with_the_same_draws(tmp_path):
    environment = {**ENVIRONMENT, "NUMBA_THREADING_LAYER": "workqueue"}  # the one that can fork
    driver = [sys.executable, "-m", "tests.jobs.mishaps", tmp_path]
    subprocess.run(driver, cwd=ROOT, env=environment, check=True)
    endings = json.loads((tmp_path / "endings.json").read_text())
    for sampler in RUNS:
        for mishap in MISHAPS:
            status, said = endings[f"{sampler}: {mishap}"]
            assert status == STATUS[mishap.split()[0]], (sampler, mishap, said)
            assert "Traceback" not in said, (sampler, mishap, said)
            if status > 0:
                assert said.splitlines()[-1].endswith(f"torchpet resume ../{sampler}/broken")
        whole, broken = (torchpet.load(tmp_path / sampler / name) for name in ("whole", "broken"))
        assert whole.summary["thin"] == 4
        assert np.array_equal(whole.draws, broken.draws), sampler
        clocks = {"seconds": 0, "phase_seconds": 0}
        assert whole.summary | clocks == broken.summary | clocks
