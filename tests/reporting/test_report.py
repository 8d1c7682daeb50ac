import base64
import io
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image

from tests.synthetic_runs import FACTS, normal_draws, store
from torchpet.io.runs import load
from torchpet.reporting.figures import Axis
from torchpet.reporting.report import write_report
from torchpet.reporting.verdict import fit_verdict
from torchpet.reporting.views import orthogonal_views

MARKUP = "<script>document.title='changed'</script>"


def page_of(folder, draws, **options):
    return write_report(load(store(folder, draws, **options).folder)).read_text(encoding="utf-8")


def test_the_verdict_comes_first_and_nothing_is_fetched(tmp_path):
    page = page_of(tmp_path, normal_draws((4, 200, 6, 9)), curves={"p_b": ([1, 2], [0.6, 0.2])})
    body = page[page.index("<body>") :]
    assert body.index("Converged") < body.index("No sign of misfit") < body.index("<figure>")
    for words in ("kBq/mL", "x (mm)", "not a medical device", "torchpet.Matern", "Choice of"):
        assert words in body
    assert "hatched" not in body and "://" not in page
    assert all(link.startswith("data:") for link in re.findall('(?:href|src)="([^"]*)', page))


def test_the_mean_is_shown_with_its_first_row_on_top(tmp_path):
    draws = normal_draws((2, 10, 6, 9))
    draws[:, :, 1, 7] += 30
    page = page_of(tmp_path, draws)
    mean = Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]*)', page)[1])))
    assert np.argmax(mean.convert("L")) == 1 * 9 + 7
    assert "Profile at y = 3 mm" in page and "Profile at x = 6 mm" in page


@pytest.mark.parametrize("draws", [normal_draws((1, 1, 8, 8)), np.zeros((2, 9, 1, 8, 8))])
def test_a_degenerate_run_still_gets_a_report(tmp_path, draws):
    page = page_of(tmp_path, draws, facts={"p_b": None})
    assert "NOT CONVERGED" in page and "torchpet resume" in page
    assert not re.search(r"\bnan\b", re.sub('base64,[^"]*', "", page))


def test_a_volume_shows_three_views_and_marks_what_no_line_crosses(tmp_path):
    draws = normal_draws((2, 10, 7, 5, 6))
    page = page_of(tmp_path, draws, prior_only=np.indices((7, 5, 6))[2] == 0)
    views = re.findall(r"<figcaption>Posterior mean, (\w+)", page)
    assert views == ["plane", "coronal", "sagittal"]
    assert "hatched pixels (35 in all)" in page and "url(#hatch)" in page


@pytest.mark.parametrize(
    ("p_b", "grade"), [(0.001, "bad"), (0.03, "doubtful"), (0.5, "good"), (0.9999, "doubtful")]
)
def test_the_fit_is_judged_by_p_b(p_b, grade):
    assert fit_verdict(FACTS | {"converged": True, "p_b": p_b, "p_b_form": "chi2"}).grade == grade


def test_a_replicate_p_b_near_one_is_no_alarm():
    summary = FACTS | {"converged": True, "p_b": 1.0, "p_b_form": "replicate"}
    assert fit_verdict(summary).grade == "good"


def test_ticks_are_round_and_in_place():
    assert Axis("", 0.25, -0.25, 200).ticks == [(180, "−0.2"), (100, "0"), (20, "0.2")]


def test_a_browser_shows_it_with_users_text_as_text(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not installed")
    hostile = {"scan": {"activity_unit": MARKUP}, "facts": {"notes": [f"`{MARKUP}`"]}}
    page_of(tmp_path, normal_draws((2, 10, 8, 8)), settings={MARKUP: MARKUP}, **hostile)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --dump-dom --window-size=1000,1000"
    ).split()
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'page.png'}"]
    command = [browser, *flags, (tmp_path / "report.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    assert "<title>NOT CONVERGED" in dom and dom.count("<figure>") == 9
    assert "<script" not in re.sub('"[^"]*"', "", dom) and "&lt;script&gt;" in dom
    screen = np.asarray(Image.open(tmp_path / "page.png").convert("L"))
    assert np.mean(screen < 235) > 0.1  # the images are drawn


def test_the_views_meet_at_the_activity_with_each_axis_growing_rightward_or_upward():
    volume = np.zeros((4, 5, 6))
    volume[3, 0, 5] = 1  # the largest z, y and x
    assert all(volume[view.where][0, -1] == 1 for view in orthogonal_views(volume))
