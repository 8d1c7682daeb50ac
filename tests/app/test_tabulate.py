import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpet
from tests.commands import SHORT


@pytest.mark.filterwarnings("ignore::torchpet.InputWarning")
def test_a_cohort_is_one_table_and_nothing_is_dropped_in_silence(command):
    labels = np.zeros((16, 16), int)
    labels[4:8, 5:11], labels[8:12, 5:11] = 1, 2
    command("simulate out=007.npz simulation.image_size=16 simulation.views=12")
    shutil.copy("007.npz", "b c.npz")
    np.save("007.npy", labels)
    np.save("b c.npy", labels * (labels == 1))
    Path("names.tsv").write_text("index\tname\n1\t=1+1\n2\tliver\n")
    files = "'data.path=${name}.npz' 'anatomy.labels=${name}.npy' anatomy.error=0"
    settings = f"{SHORT} engine.chains=2 prior.variance=1 prior.length=30 hydra.sweep.dir=c"
    command(f"run -m \"+name='007','b c',lost\" {files} {settings}", status=2)

    said = command("tabulate c --regions --names names.tsv --out c/all.csv")
    assert "job 2 of c [name=lost]" in said
    assert "job 1" not in said
    table = pd.read_csv("c/all.csv", dtype={"sweep.name": str})
    assert table["sweep.name"].tolist() == ["007", "007", "b c"]
    assert table["data.path"].tolist() == ["007.npz", "007.npz", "b c.npz"]
    assert table["name"].tolist() == ["'=1+1", "liver", "'=1+1"]
    assert not table["run_converged"].any()
    first, second = (f"c/{run}" for run in table["run"].unique())
    means = [*torchpet.regions(first)["mean"], *torchpet.regions(second)["mean"]]
    np.testing.assert_allclose(table["mean"], means, rtol=1e-6)

    with pytest.warns(torchpet.InputWarning, match="reference 2"):
        ratios = torchpet.tabulate("c", regions=True, reference=2)
    assert second in ratios.attrs["left_out"]
    np.testing.assert_allclose(ratios["ratio"], torchpet.regions(first, reference=2)["ratio"])

    assert "reference 9" in command("tabulate c --regions --reference 9 --out x.csv", status=2)
    assert "--regions" in command("tabulate c --reference 1 --out x.csv", status=2)
    assert "run's folder" in command(f"tabulate c --out {first}/posterior.nc", status=2)
    Path(second, "summary.json").unlink()
    assert f"unfinished: {second}" in command("tabulate c --out runs.csv")
    assert pd.read_csv("runs.csv")["run"].tolist() == [Path(first).name]
    assert torchpet.tabulate("c", regions=True)["name"].tolist() == ["007", "007"]
