"""The committed scores are whole, and what is said of them is what they say."""

from functools import cache
from pathlib import Path

import nbformat
import pandas as pd
import pytest

from certdw.analysis.figures import FIGURES
from certdw.analysis.reproduction import headline, reproduction_claims
from certdw.experiments.profiles import load_profile
from certdw.experiments.results import Results
from certdw.experiments.summary import learnt, summarise

ROOT = Path(__file__).resolve().parents[1]
run_in = cache(Results)
RESULTS = run_in(ROOT / "results")


@cache
def summary_of(folder):
    return summarise(run_in(folder).scores)


@pytest.fixture(scope="module")
def summary():
    return summary_of(RESULTS.folder)


@pytest.mark.parametrize("dataset", ["cifar10", "gtsrb"])
@pytest.mark.parametrize(("profile", "folder"), [("cpu", ""), ("slice", "slice")])
def test_a_run_has_every_model_and_notebook_of_its_profile(profile, folder, dataset):
    setting, run = load_profile(profile)[dataset], run_in(RESULTS.folder / folder)
    wanted = {"benign": setting.benign_models, "independent": setting.independent_models}
    wanted |= dict.fromkeys(setting.schemes, setting.watermarked_models)
    for sigma in setting.sigmas:
        cell = run.scores.query("dataset == @dataset and sigma == @sigma")
        assert cell.groupby("scheme").model.nunique().to_dict() == wanted
        notebook = run.folder / f"notebooks/{dataset}-sigma-{sigma:g}.ipynb"
        assert f"τ = {run.tau(dataset, sigma):.3f}" in str(nbformat.read(notebook, 4))


@pytest.mark.parametrize("folder", ["results", "results/slice"])
def test_the_summary_is_that_of_the_scores(folder):
    scores = run_in(ROOT / folder).scores
    for name, computed in {
        "summary.csv": summary_of(ROOT / folder),
        "summary-wsr90.csv": summarise(learnt(scores)),
    }.items():
        pd.testing.assert_frame_equal(pd.read_csv(ROOT / folder / name), computed, check_dtype=False, atol=0.011)


def test_the_chapter_has_the_current_headline(summary):
    last = nbformat.read(ROOT / "nbs/4_results/01_reproduction.ipynb", 4).cells[-1]
    assert last.outputs[0].data["text/markdown"] == headline(summary)


def test_the_readme_has_the_current_counts_of_the_slice():
    claims = reproduction_claims(summary_of(RESULTS.folder / "slice"))
    near = {dataset: found for dataset, claim, found, _ in claims if claim.startswith("The VSR is the paper's")}
    readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    assert f"{near['cifar10']} cells on CIFAR-10" in readme and f"{near['gtsrb']} on GTSRB" in readme


def test_every_committed_table_has_its_figures():
    wanted = {name for name, (table, _) in FIGURES.items() if RESULTS.path(table).is_file()}
    assert {path.stem for path in (ROOT / "figures").glob("*.png")} == wanted
