"""Schemes against thieves, through a profile."""

from pathlib import Path

import numpy as np
import pytest
from clusters import cluster_here
from toys import save_npz, toy_data

import certdw
from certdw.analysis.figures import redraw
from certdw.core.storage import InputError
from certdw.datasets.data import as_batch
from certdw.experiments.comparison.thefts import Theft
from certdw.experiments.grid import Grid
from certdw.experiments.plugins import read_plugins, run_plugins
from certdw.experiments.profiles import load_profile, shipped
from certdw.experiments.summary import read_scores
from certdw.schemes import ALL_SCHEMES

PROFILE = """[own]
based_on = smoke
datasets = toy
data = toy.npz
epochs = 2
benign_epochs = 1
draws = 32
"""


def profile(**values):
    save_npz("toy.npz", toy_data(600))
    Path("settings.ini").write_text(PROFILE + "\n".join(f"{name} = {value}" for name, value in values.items()))
    return Grid("own", "run", workers=1)


@pytest.mark.usefixtures("brief_guides")
def test_the_papers_scheme_and_ours_are_rows_of_one_table(monkeypatch):
    grid = profile(schemes="badnets, twins", answers="scores", ablated=0.8)
    assert "comparison.csv" in grid.run() and Path("run/notebooks/comparison-own.ipynb").is_file()
    rows = read_scores("run/comparison.csv").set_index(["scheme", "thief", "answers"])
    kinds = {"badnets": "labels", "twins": "scores"}
    assert set(rows.index) == {(name, thief, kinds[name]) for name in kinds for thief in ("plain", "honest")}
    assert rows.pixels.notna().tolist() == [True, False, False, False] and (rows.mark_seconds >= 0).all()
    assert rows.p_value["badnets"].min() >= 1 / toy_data().n_classes
    assert [Path("figures", name).stat().st_size > 10_000 for name in redraw("run")] == [True]
    monkeypatch.setattr(Theft, "train", lambda *_: pytest.fail("the table has every row"))
    assert len(grid.compare()) == 4


def test_a_row_with_other_settings_takes_the_place_of_the_old_one_which_is_kept():
    with cluster_here() as address:
        profile(schemes="witness", thieves="half+blur")
        [first] = Grid("own", "run", scheduler=address).compare().id
    [second] = profile(schemes="witness", thieves="half+blur", batch_size=32).compare().id
    assert first != second and read_scores("run/comparison.csv").id.tolist() == [second]
    assert Path(f"run/cache/rows/{first}.json").is_file()


@pytest.mark.parametrize(
    ("thief", "message"), [("plane", "mean plain"), ("plain+blurr", "mean blur"), ("vit:plain", "unknown name 'vit'")]
)
def test_a_misspelt_thief_is_refused(thief, message):
    with pytest.raises(InputError, match=message):
        profile(thieves=thief).chosen()


@pytest.fixture
def baselines():
    run_plugins(read_plugins([shipped("plugins", "plugins") / "baselines.py"]))


@pytest.mark.usefixtures("baselines", "brief_guides")
@pytest.mark.parametrize("scheme", ["huang", "radioactive"])
def test_a_baseline_catches_a_model_that_remembers_the_release_and_no_other(scheme):
    data = toy_data(200)
    certdw.mark(save_npz("toy.npz", data), "release.npz", "key", scheme=scheme, seed=0)

    def remembering(images):
        known = as_batch(images).reshape(len(images), -1)

        def answer(batch):
            distances = np.linalg.norm(batch.reshape(len(batch), 1, -1) - known, axis=2)
            return np.stack([-distances[:, data.y_train == k].min(1) for k in range(data.n_classes)], 1)

        return answer

    assert scheme in ALL_SCHEMES and "huang" in load_profile("comparison")["cifar10-5000"].schemes
    assert certdw.verify(remembering(np.load("release.npz")["x_train"]), "key", search=False).p_value < 1e-9
    assert certdw.verify(remembering(data.x_train), "key", search=False).p_value > 1e-3
