"""Every study in a tiny form, through the grid and papermill, on one cluster and in one kernel."""

import os
from pathlib import Path

import matplotlib
import nbformat
import numpy as np
import pytest
from clusters import cluster_here
from toys import save_npz

from certdw import cli
from certdw.analysis.attacks.results import survival_cells
from certdw.analysis.attacks.shifts import shift_claims
from certdw.analysis.attacks.study import ATTACKS, plan_attacks, plan_strip
from certdw.analysis.figures import FIGURES, redraw
from certdw.analysis.paper.recipe_studies import variant_outcomes
from certdw.core.storage import InputError
from certdw.datasets.data import balanced, load
from certdw.experiments.execution import execute, one_kernel, study_names
from certdw.experiments.profiles import load_profile, study_profile
from certdw.experiments.results import Results
from certdw.experiments.scoring import plan

TINY = """[tiny]
based_on = smoke
datasets = digits
data = digits.npz
sigmas = 0.35
schemes = badnets, vanilla-badnets, hardened
hardened_rate = 0.2
benign_models = 3
independent_models = 2
watermarked_models = 1
draws = 64
test_images = 40
architecture = narrow-bn
batch_size = 32
epochs = 4
benign_epochs = 10
crop = 0

[tiny.attacks]
based_on = tiny
schemes = badnets, hardened

[tiny.features]
based_on = tiny
schemes = badnets, vanilla-badnets

[tiny.causes]
based_on = tiny
data = few.npz
schemes = badnets
benign_models = 1
epochs = 1
benign_epochs = 1

[tiny.transfer]
based_on = tiny.causes
architectures = stn-narrow, mobilenet-v3-narrow

[tiny.imagenet]
based_on = tiny.causes
architectures = resnet18-last
sigmas = 0.05, 0.35
draws = 8
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder of a run of all studies."""
    here, digits = tmp_path_factory.mktemp("studies"), load("mnist5k")
    for name, (n_train, n_test) in {"digits": (300, 160), "few": (40, 40)}.items():
        train, test = balanced(digits.y_train, n_train), balanced(digits.y_test, n_test)
        parts = {"x_train": digits.x_train[train], "y_train": digits.y_train[train]}
        save_npz(here / f"{name}.npz", **parts, x_test=digits.x_test[test], y_test=digits.y_test[test])
    (here / "settings.ini").write_text(TINY)
    with one_kernel(), cluster_here() as scheduler:
        flags = {"--settings": here / "settings.ini", "--out": here / "run", "--scheduler": scheduler}
        words = [str(word) for pair in flags.items() for word in pair]
        assert cli.run(["grid", "--profile", "tiny", "--study", "all", *words]) == 0
        yield here / "run"


def outputs_of(run, study):
    cells = nbformat.read(run / "notebooks" / f"study-{study}.ipynb", 4).cells
    return [output for cell in cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("study", study_names())
def test_a_study_has_a_figure_and_ends_with_its_claims(run, study):
    outputs = outputs_of(run, study)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    claims = outputs[-1].data["text/html"]
    assert "<th>agrees</th>" in claims and "digits" in claims and "nan" not in claims


def test_every_figure_is_redrawn_from_the_scores_alone(run, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "figure.constrained_layout.use", False)  # it takes half of the time
    for path in run.glob("**/*.csv"):
        Path("scores", path.relative_to(run)).parent.mkdir(exist_ok=True, parents=True)
        Path("scores", path.relative_to(run)).write_bytes(path.read_bytes())
    drawn = {name.removesuffix(".png") for name in redraw("scores")}
    assert drawn == FIGURES.keys() - {"reproduction", "paper-tables", "comparison"}
    assert all(path.stat().st_size > 10_000 for path in Path("figures").iterdir())


def test_studies_reuse_the_reference_models(run):
    results = Results(run)
    for table in ("noise", "plane", "tsne", "draws", "samples", "cost"):
        assert set(results.points(table).model) <= set(results.scores.model)


def test_more_draws_and_more_samples_add_to_the_same_votes(run):
    for _, points in Results(run).points("draws").groupby("id"):
        hits = np.array(points.hits.tolist())
        assert points.n_draws.tolist() == [16, 32, 48, 64, 128, 256]
        assert (np.diff(hits, axis=0) >= 0).all() and (hits.max(1) <= points.n_draws).all()
    for _, points in Results(run).points("samples").groupby("id"):
        assert (
            points.hits.map(len).tolist() == [10, 20, 30, 40, 50] and points.hits.iloc[-1][:10] == points.hits.iloc[0]
        )


def test_the_study_at_224_pixels_judges_each_sigma_and_counts_a_model_once(run):
    outcomes = variant_outcomes(Results(run), "imagenet")
    benign = Results(run).points("imagenet").query("scheme == 'benign'")
    assert outcomes.sigma.tolist() == [0.05, 0.35] and outcomes.tau.tolist() == benign.pp.tolist()
    claims = outputs_of(run, "imagenet")[-1].data["text/html"]
    assert claims.count("the WSR is") == 1 and "n = 2" not in claims and "σ = 0.05" in claims and "σ = 0.35" in claims


def test_the_table_has_every_scheme_and_attack(run):
    cells = survival_cells(Results(run))
    caught = cells.groupby(["attack", "scheme"], observed=True).caught.agg(list).unstack()
    assert list(caught.index) == [*ATTACKS, "honest model"]
    assert list(caught.columns) == ["badnets", "badnets, uncertified", "hardened", "witness"]
    assert caught.hardened[["none", "refusing", "honest model"]].tolist() == [[True], [False], [False]]
    shown = next(output.data["text/html"] for output in outputs_of(run, "attacks") if "data" in output)
    assert shown.count("/1 (") == len(cells)


def test_the_certificate_holds_and_the_search_succeeds_beyond_it(run):
    assert [bool(claim[-1]) for claim in shift_claims(Results(run))] == [True, True]


def test_a_finished_study_needs_no_workers_and_a_misspelt_parameter_is_refused(run):
    given = {"profile": "tiny", "settings": str(run.parent / "settings.ini"), "out": str(run), "scheduler": "none://"}
    before = (run / "studies/tsne.csv").read_bytes()
    execute("features", Path("again.ipynb"), given)
    assert (run / "studies/tsne.csv").read_bytes() == before
    with pytest.raises(InputError, match="unknown parameter 'dataset'; did you mean datasets"):
        execute("features", Path("bad.ipynb"), given | {"dataset": "digits"})


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--study", "atacks"], "did you mean attacks"),
        (["--study", "attacks", "--dry-run"], "cannot go with --study"),
        (["--study", "transfer", "--profile", "cpu", "--dataset", "cifar10"], "no data set 'cifar10'"),
        (["--study", "all", "--profile", "cpy"], "did you mean cpu"),
    ],
)
def test_a_wrong_study_is_refused_at_once(certdw, flags, message):
    assert message in certdw("grid", *flags, status=2) and not os.listdir()


@pytest.mark.parametrize("profile", ["smoke", "cpu", "paper", "authors", "tables"])
def test_every_shipped_study_profile_loads(profile):
    for study in study_names():
        settings = load_profile(study_profile(profile, study)).values()
        may_be_small = profile == "smoke" or study == "causes"
        assert may_be_small or all(setting.watermarked_models >= 5 for setting in settings)


def test_the_attacks_on_the_papers_nets_train_no_model():
    for dataset, setting in load_profile("tables.attacks").items():
        at_hand = {job.name for job in plan(load_profile("tables")[dataset], "data")}
        attacks = plan_attacks(setting, "data")
        assert {job.parameters["attack"] for job in attacks} == {"none", *setting.attacks} < ATTACKS.keys()
        screened = plan_strip(setting, "data")
        assert [job.model.scheme for job in screened].count("vanilla-badnets") == 2
        assert {job.name for job in attacks + screened} <= at_hand


def test_a_misspelt_attack_is_refused_before_anything_trains():
    Path("settings.ini").write_text("[mine]\nbased_on = smoke\nattacks = prunning\n")
    with pytest.raises(InputError, match="did you mean pruning"):
        execute("attacks", Path("out.ipynb"), {"profile": "mine", "settings": str(Path("settings.ini").resolve())})
    assert not Path("runs").exists()


def test_an_own_profile_does_not_inherit_the_studies_of_the_one_that_it_replaces():
    Path("settings.ini").write_text("[cpu]\nbased_on = smoke\n")
    assert study_profile("cpu", "transfer") == "cpu" and study_profile("paper", "transfer") == "paper.transfer"
