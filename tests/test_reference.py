"""The committed scores are whole, and what is said of them is what they say."""

import ast
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from certdw.analysis.attacks.shifts import plan_shifts
from certdw.analysis.attacks.study import plan_attacks, plan_strip
from certdw.analysis.figures import FIGURES
from certdw.analysis.paper.ablations import plan_samples
from certdw.analysis.paper.cost import plan_cost
from certdw.analysis.paper.perturbations import plan_features, plan_noise, plan_plane
from certdw.analysis.paper.recipe_studies import plan_causes, plan_transfer
from certdw.analysis.paper.regions import plan_draws, plan_region
from certdw.analysis.paper.reproduction import paper_cells
from certdw.experiments.profiles import load_profile, study_profile
from certdw.experiments.results import Results, own_votes
from certdw.experiments.scoring import plan
from certdw.experiments.summary import judged, learnt, read_scores, summarise

ROOT = Path(__file__).resolve().parents[1]
run_in = cache(Results)
RESULTS = run_in(ROOT / "results")
# The hashes of the two files that the committed runs read.
DATA_NAMES = {
    "cifar10": "ed317aba5139658e861663cf14965367c139193b6ce853744c6107b6b0a06ecb",
    "gtsrb": "349f53ac0379ec055022ede32a3907c90a5fd4ee54c842ac7a5dae274ff1fffb",
}


def defined_in(chapter):
    """The imports, constants and functions of a chapter, without running the rest of it."""
    cells = nbformat.read(ROOT / "nbs" / f"{chapter}.ipynb", 4).cells
    names = {}
    for node in (node for cell in cells if cell.cell_type == "code" for node in ast.parse(cell.source).body):
        is_constant = isinstance(node, ast.Assign | ast.AugAssign) and ast.unparse(node).split()[0].isupper()
        if is_constant or isinstance(node, ast.Import | ast.ImportFrom | ast.FunctionDef):
            exec(ast.unparse(node), names)
    return SimpleNamespace(**names)


REPRODUCTION = defined_in("4_results/01_reproduction")
CAUSES = defined_in("4_results/02_causes")


@cache
def summary_of(folder):
    return summarise(run_in(folder).scores)


@pytest.fixture(scope="module")
def summary():
    return summary_of(RESULTS.folder)


@pytest.mark.parametrize("dataset", ["cifar10", "gtsrb"])
@pytest.mark.parametrize(("profile", "folder"), [("cpu", ""), ("tables", "paper")])
def test_a_run_has_every_model_and_notebook_of_its_profile(profile, folder, dataset):
    setting, run = load_profile(profile)[dataset], run_in(RESULTS.folder / folder)
    wanted = {"benign": setting.benign_models, "independent": setting.independent_models}
    wanted |= dict.fromkeys(setting.schemes, setting.watermarked_models)
    wanted |= dict.fromkeys(setting.controls, setting.control_models)
    for sigma in setting.sigmas:
        cell = run.scores.query("dataset == @dataset and sigma == @sigma")
        assert cell.groupby("scheme").model.nunique().to_dict() == wanted
        notebook = run.folder / f"notebooks/{dataset}-sigma-{sigma:g}.ipynb"
        assert f"τ = {run.tau(dataset, sigma):.3f}" in str(nbformat.read(notebook, 4))


@pytest.mark.parametrize("folder", ["results", "results/paper", "results/paper/uniform"])
def test_the_summary_is_that_of_the_scores(folder):
    scores = run_in(ROOT / folder).scores
    for name, computed in {
        "summary.csv": summary_of(ROOT / folder),
        "summary-wsr90.csv": summarise(learnt(scores)),
    }.items():
        pd.testing.assert_frame_equal(pd.read_csv(ROOT / folder / name), computed, check_dtype=False, atol=0.011)


@pytest.mark.parametrize(
    ("study", "table", "planner"),
    [
        ("perturbations", "noise", plan_noise),
        ("perturbations", "plane", plan_plane),
        ("features", "tsne", plan_features),
        ("causes", "causes", plan_causes),
        ("transfer", "transfer", plan_transfer),
        ("ablations", "samples", plan_samples),
        ("ablations", "draws", plan_draws),
        ("regions", "region", plan_region),
        ("attacks", "attacks", plan_attacks),
        ("attacks", "strip", plan_strip),
        ("shifts", "shifts", partial(plan_shifts, results=RESULTS)),
        ("cost", "cost", plan_cost),
    ],
)
def test_a_study_carries_on_from_its_committed_rows(study, table, planner):
    rows = read_scores(RESULTS.path(table))
    settings = load_profile(study_profile("cpu", study))
    jobs = [job for dataset in set(rows.dataset) for job in planner(settings[dataset], DATA_NAMES[dataset])]
    assert set(rows.id) == {row_id for job in jobs for row_id in job.row_ids}


@pytest.mark.parametrize("n_draws", [8, 1024, 100_000])
def test_a_full_vote_certifies_a_small_trigger_and_not_one_of_any_size(n_draws):
    points = pd.DataFrame({"hits": [[n_draws] * 10] * 2, "n_draws": n_draws, "r": [0.3, 7.0], "sigma": 0.25})
    found = judged(points, 0.3)
    assert found.vsr.all() and (found.wr == 1).all() and found.wca.tolist() == [True, False]


def test_any_other_count_is_certified_by_the_papers_inequality():
    hits, sizes = np.random.default_rng(0).random((2, 500))
    points = pd.DataFrame({"hits": [[int(64 * n), 64] for n in hits], "n_draws": 64, "r": sizes, "sigma": 0.5})
    found = judged(points, 0.3)
    assert 0 < found.wca.sum() < 500 and found.wca.equals(found.wr > norm.cdf(found.r / 0.5 + norm.ppf(0.3)))


@pytest.mark.parametrize("folder", ["results", "results/paper", "results/paper/uniform"])
def test_a_certified_model_is_stable_as_the_theorem_says(folder):
    run = run_in(ROOT / folder)
    models = run.judged(own_votes(run.scores))
    assert (
        models.wca.any() and (models.stability > models.tau)[models.wca].all() and models.wca[models.wca_finite].all()
    )


def test_no_saved_table_has_the_wca_without_that_for_finite_draws():
    paths = [*ROOT.glob("nbs/[45]_*/*.ipynb"), *ROOT.glob("results/**/notebooks/*.ipynb")]
    outputs = [output for path in paths for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", [])]
    tables = [output.get("data", {}).get("text/html", "").lower() for output in outputs]
    tables = [table for table in tables if "<th>wca</th>" in table]
    assert len(tables) > 10 and all("finite" in table for table in tables)


def test_the_chapter_has_the_current_table_of_twins():
    rows = read_scores(RESULTS.path("comparison")).query("scheme == 'twins' and dataset != 'butterflies-112px'")
    table = defined_in("5_attacks/04_twins").twins_headline(rows)
    assert len(table.splitlines()) > 10
    cells = nbformat.read(ROOT / "nbs/5_attacks/04_twins.ipynb", 4).cells
    assert table in [output.data.get("text/markdown") for cell in cells for output in cell.get("outputs", [])]


def test_the_readme_and_the_chapter_have_the_current_table_of_the_paper():
    table = REPRODUCTION.vsr_table(summary_of(RESULTS.folder / "paper"))
    assert len(table.splitlines()) == 2 + 8 and table in (ROOT / "README.md").read_text(encoding="utf-8")
    cells = nbformat.read(ROOT / "nbs/4_results/01_reproduction.ipynb", 4).cells
    assert table in [output.data.get("text/markdown") for cell in cells for output in cell.get("outputs", [])]


def test_the_run_for_the_papers_tables_skips_no_seed():
    scores = run_in(RESULTS.folder / "paper").scores
    jobs = [job for setting in load_profile("tables").values() for job in plan(setting, "data")]
    planned = [(job.dataset, job.model.scheme, job.model.index, sigma) for job in jobs for sigma in job.sigmas]
    assert sorted(scores.set_index(["dataset", "scheme", "index", "sigma"]).index) == sorted(planned)


def test_uniform_noise_scored_the_same_weights():
    models = defined_in("4_results/06_certificates").under_both(RESULTS).groupby("model")
    assert len(models) >= 8 and (models[["ba", "ba_noise_003"]].nunique() == 1).all(axis=None)


def test_the_papers_own_figures_meet_the_targets_and_the_cheap_run_does_not(summary):
    cells = paper_cells(summary)
    met = [("in 18 of 18", True), ("in 18 of 18", True), ("in 6 of 6", True)]
    perfect = cells.assign(vsr=cells.vsr_paper, vsr_low=0, vsr_high=100)[summary.columns]
    assert [claim[2:] for claim in REPRODUCTION.target_claims(perfect)] == met
    assert [claim[3] for claim in REPRODUCTION.target_claims(summary)][:2] == [False, False]


def test_each_way_to_fail_is_told_apart():
    benign = {"scheme": "benign", "pp": 0.8}
    hits = [[90, 81], [100, 80], [70, 60], [50, 50]]
    marked = [
        {"scheme": f"case {i}", "wr": min(own) / 100, "wsr": 0.9 - i / 100, "probes": [{"hits": own}]}
        for i, own in enumerate(hits)
    ]
    table = CAUSES.outcome_table(pd.DataFrame([benign, *marked]).assign(dataset="toy", sigma=1.0, n_draws=100))
    assert (table[list(CAUSES.OUTCOMES)].to_numpy() == np.eye(4)).all() and table["WSR ≥ 90%"].tolist() == [1, 0, 0, 0]


def thresholds_of(*calibrations, wr=(0.05, 0.7, 0.8, 0.99)):
    rows = [{"scheme": "benign", "pp": pp, "sigma": i} for i, own in enumerate(calibrations) for pp in own]
    rows += [{"scheme": "badnets", "wr": own, "sigma": i} for i in range(len(calibrations)) for own in wr]
    return REPRODUCTION.threshold_table(pd.DataFrame(rows).assign(dataset="toy"))


def test_the_thresholds_interval_holds_the_quantile_that_it_estimates():
    table = thresholds_of(*np.random.default_rng(0).random((200, 50)))
    assert table["τ"].mean() == pytest.approx(0.76, abs=0.03)
    assert 0.93 <= ((table.low <= 0.76) & (table.high >= 0.76)).mean() < 1


def test_each_end_of_the_thresholds_interval_judges_the_models():
    table = thresholds_of(np.arange(1, 101) / 100, [0.1, 0.2, 0.3], [0.5])
    assert table.filter(like="verified").to_numpy().tolist() == [[3, 2, 1], [3, 3, 0], [4, 3, 0]]
    assert table.benign.tolist() == [100, 3, 1] and table.watermarked.eq(4).all()


def gap_of(published, wsr=(0.95, 0.5, 0.9, 0.5)):
    marked = {"scheme": "badnets", "wr": [0.9, 0.6, 0.4, 0.1], "stability": [0.9, 0.9, 0.85, 0.8], "wsr": wsr}
    honest = {"scheme": ["benign", *3 * ["independent"]], "pp": [0.8, 0.3, 0.4, 0.7]}
    scores = pd.concat([pd.DataFrame(marked), pd.DataFrame(honest)], ignore_index=True).assign(dataset="toy", sigma=1.0)
    return REPRODUCTION.gap_table(scores, pd.Series({("toy", 1.0): published})).iloc[0]


def test_each_rule_counts_its_own_models():
    shares = gap_of(50).filter(like="by ").str.split().str[0].to_dict()
    assert shares == {"by W": "25", "by S": "75", "by W, WSR ≥ 90%": "50", "by S, WSR ≥ 90%": "100"}
    assert gap_of(50, wsr=0.5).filter(like="WSR").tolist() == ["", ""]


@pytest.mark.parametrize(("published", "below", "accused"), [(25, 0.9, 0), (50, 0.6, 1), (51, 0.4, 2), (100, 0.1, 3)])
def test_the_threshold_that_gives_the_papers_share_has_its_false_positives(published, below, accused):
    assert gap_of(published)[["τ below", "false positives"]].tolist() == [below, f"{accused} of 3"]


def test_every_committed_table_has_its_figures():
    wanted = {name for name, (table, _) in FIGURES.items() if RESULTS.path(table).is_file()}
    assert {path.stem for path in (ROOT / "figures").glob("*.png")} == wanted


def test_each_figure_stands_once_in_the_book():
    text = " ".join(cell.source for path in ROOT.glob("nbs/[45]_*/*.ipynb") for cell in nbformat.read(path, 4).cells)
    assert {text.count(f"figures/{path.name})") for path in (ROOT / "figures").glob("*.png")} == {1}
