"""The committed scores are whole, and what is said of them is what they say."""

from pathlib import Path

import nbformat
import pandas as pd
import pytest

from certdw.figures import FIGURES
from certdw.profiles import load_profile
from certdw.reproduction import headline
from certdw.results import Results
from certdw.summary import summarise

ROOT = Path(__file__).resolve().parents[1]
RESULTS = Results(ROOT / "results")


@pytest.fixture(scope="module")
def summary():
    return summarise(RESULTS.scores)


@pytest.mark.parametrize("setting", load_profile("cpu").values(), ids=lambda setting: setting.dataset)
def test_the_reference_run_has_every_model_and_notebook_of_its_profile(setting):
    wanted = {"benign": setting.benign_models, "independent": setting.independent_models}
    wanted |= dict.fromkeys(setting.schemes, setting.watermarked_models)
    for sigma in setting.sigmas:
        cell = RESULTS.scores.query("dataset == @setting.dataset and sigma == @sigma")
        assert cell.groupby("scheme").model.nunique().to_dict() == wanted
        notebook = ROOT / f"results/notebooks/{setting.dataset}-sigma-{sigma:g}.ipynb"
        assert f"τ = {RESULTS.tau(setting.dataset, sigma):.3f}" in str(nbformat.read(notebook, 4))


def test_the_summary_is_that_of_the_scores(summary):
    pd.testing.assert_frame_equal(pd.read_csv(ROOT / "results/summary.csv"), summary, check_dtype=False, atol=0.011)


def test_the_readme_and_the_chapter_have_the_current_headline(summary):
    assert headline(summary) in (ROOT / "README.md").read_text(encoding="utf-8")
    last = nbformat.read(ROOT / "nbs/39_reproduction.ipynb", 4).cells[-1]
    assert last.outputs[0].data["text/markdown"] == headline(summary)


def test_every_committed_table_has_its_figures():
    wanted = {name for name, (table, _) in FIGURES.items() if RESULTS.path(table).is_file()}
    assert {path.stem for path in (ROOT / "figures").iterdir()} == wanted
