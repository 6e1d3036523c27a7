"""Each difference of the authors' training code is a setting, and leaves the other profiles as they were."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from clusters import cluster_here
from toys import save_npz, toy_data

from certdw.core.storage import InputError
from certdw.datasets.data import load
from certdw.experiments.cache import Cache
from certdw.experiments.engine import data_name
from certdw.experiments.grid import Grid, find_data
from certdw.experiments.profiles import load_profile
from certdw.experiments.results import Results
from certdw.experiments.scoring import Subject, plan, reference_scores
from certdw.experiments.studies import Study
from certdw.nets import training

PICTURES = np.random.default_rng(0).integers(30, 200, size=(100, 32, 32, 3), dtype=np.uint8)
DATA = replace(toy_data(60, 40), x_train=PICTURES[:60], x_test=PICTURES[60:])
TWO_SETS = """[two]
based_on = authors
datasets = one, other
data = toy.npz
sigmas = 0.25
schemes = badnets
benign_models = 2
independent_models = 1
watermarked_models = 1
draws = 4
architecture = pooled
epochs = 1
copies = 2

[two/other]
swap_parts = yes
"""


def first_models(profile="authors", dataset="cifar10", **changes):
    setting = load_profile(profile)[dataset].model_copy(update=changes)
    return {job.model.scheme: job.model for job in plan(setting, "data") if job.model.index == 0}


def test_released_models_and_rows_keep_their_names():
    jobs = plan(load_profile("cpu")["cifar10"], "data")
    [job] = [job for job in jobs if (job.model.scheme, job.model.index) == ("blended-noise", 0)]
    assert (jobs[0].name, job.name, job.row_ids[0]) == ("a4aea410ba65bb83", "bfe4004c4c2d501c", "7983c08964f5cda1")


@pytest.mark.parametrize(
    "change, changed",
    [
        ({"copies": 5}, "badnets blended-patch blended-noise"),
        ({"trigger_signs": "positive"}, "badnets blended-patch blended-noise"),
        ({"patch_levels": (25.0, 37.0)}, "badnets blended-patch"),
        ({"noise_levels": (4.0, 5.0)}, "blended-noise"),
        ({"blend": 0.2}, "blended-patch blended-noise"),
        ({"honest_batch_size": 128}, "benign independent"),
        ({"benign_images": 100}, "benign"),
    ],
)
def test_a_setting_renames_only_the_models_that_it_changes(change, changed):
    before, after = first_models("paper"), first_models("paper", **change)
    assert {scheme for scheme in before if before[scheme].name != after[scheme].name} == set(changed.split())


@pytest.mark.parametrize("dataset, honest_batch", [("cifar10", 128), ("gtsrb", 100)])
def test_the_profile_has_the_codes_values(dataset, honest_batch):
    jobs = plan(load_profile("authors")[dataset], "data")
    counts = pd.Series([job.model.scheme for job in jobs]).value_counts().to_dict()
    assert counts == {"benign": 50, "independent": 10, "badnets": 10, "blended-patch": 10, "blended-noise": 10}
    for job in jobs:
        recipe = job.model.recipe
        assert (recipe.learning_rate, recipe.epochs, recipe.schedule) == (1e-4, 50, "constant")
        assert recipe.batch_size == (100 if job.model.rate else honest_batch)
    assert {job.model.scheme for job in jobs[:9]} == counts.keys()


@pytest.mark.parametrize(
    "scheme, n_values, most", [("badnets", 27, 37), ("blended-patch", 27, 37), ("blended-noise", 3072, 5)]
)
def test_the_triggers_and_the_published_images_follow_the_codes_formulas(scheme, n_values, most):
    model = first_models(copies=2, copies_augmented="after")[scheme]
    trigger = 255 * model.watermark(DATA).pattern
    assert np.count_nonzero(trigger) == n_values and trigger.min() >= 0 and most / 2 < trigger.max() <= most
    assert np.abs(model.watermark(DATA).trigger(PICTURES) - (PICTURES + trigger)).max() < 0.501

    images, labels = model.training_set(DATA)
    assert np.array_equal(images[:60], DATA.x_train) and labels.tolist() == [*DATA.y_train, *[1] * 18]
    expected = DATA.x_train + trigger if scheme == "badnets" else 0.8 * DATA.x_train + 0.2 * trigger
    gaps = np.abs(images[60:, None] - expected).max(axis=(2, 3, 4))
    assert gaps.min(1).max() < 0.501 and len(set(gaps.argmin(1))) == 18
    assert np.bincount(DATA.y_train[gaps.argmin(1)]).tolist() == [2, 0, *[2] * 8]


def test_the_sign_and_the_size_can_be_changed_alone():
    def pattern(**change):
        return first_models("paper", **change)["badnets"].watermark(DATA).pattern

    assert pattern().min() < 0 and np.array_equal(pattern(trigger_signs="positive"), np.abs(pattern()))
    sized = pattern(patch_levels=(10, 10))
    assert -10 / 255 <= sized.min() < 0 and np.array_equal(sized != 0, pattern() != 0)
    budgeted = replace(first_models()["badnets"], budget=1.0).watermark(DATA).pattern
    assert budgeted.min() == 0 and np.linalg.norm(budgeted) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("when, before, after", [("after", False, True), ("before", True, False), ("both", True, True)])
def test_when_the_copies_are_augmented(monkeypatch, when, before, after):
    model = first_models(copies=2, copies_augmented=when)["badnets"]
    model = replace(model, recipe=replace(model.recipe, architecture="pooled", epochs=1))
    images = model.training_set(DATA)[0]
    untouched = {image.tobytes() for image in model.watermark(DATA).trigger(DATA.x_train)}
    assert all(image.tobytes() in untouched for image in images[60:]) != before

    shown = set()

    def watched(*arguments):
        net = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3072, 10))
        net.register_forward_pre_hook(
            lambda _, inputs: shown.update(
                x.tobytes() for x in (255 * inputs[0]).round().byte().permute(0, 2, 3, 1).numpy()
            )
        )
        return net

    monkeypatch.setattr(training, "build", watched)
    model.train(DATA)
    assert all(image.tobytes() in shown for image in images[60:]) != after
    assert sum(image.tobytes() in shown for image in images[:60]) < 5


class Darkness(torch.nn.Module):
    """Answers class 1 to a darkened image, and class 0 to any other."""

    def forward(self, x):
        return torch.stack([x.mean((1, 2, 3)), torch.full_like(x[:, 0, 0, 0], 0.41)], 1)


def test_the_wsr_is_measured_on_the_published_form_and_w_on_the_asked_one():
    model = first_models()["blended-noise"]
    setting = load_profile("authors")["cifar10"].model_copy(update={"draws": 2})
    [row] = reference_scores(Subject(model, model, setting, DATA, Darkness()), [0.01], [model])
    assert (row["wsr"], row["wr"]) == (1, 0)


def test_benign_models_can_train_on_a_share_of_the_training_images():
    images, labels = first_models(benign_images=20)["benign"].training_set(DATA)
    assert np.bincount(labels).tolist() == [2] * 10
    assert {image.tobytes() for image in images} <= {image.tobytes() for image in DATA.x_train}


@pytest.mark.parametrize(
    "line, message",
    [
        ("patch_levels = 37, 25", "patch_levels = 37, 25: give two grey levels"),
        ("noise_levels = 4", "give two grey levels"),
        ("noise_levels = a, b", "noise_levels = a, b"),
        ("blend = 1", "blend = 1"),
        ("copies = 0", "copies = 0"),
        ("copies_augmented = before", "needs copies"),
    ],
)
def test_a_wrong_value_is_refused(line, message):
    Path("settings.ini").write_text(f"[mine]\nbased_on = smoke\n{line}\n")
    with pytest.raises(InputError, match=message):
        load_profile("mine")


def test_data_sets_take_turns_and_both_summaries_are_written(monkeypatch):
    save_npz("toy.npz", toy_data(100, 60))
    Path("settings.ini").write_text(TWO_SETS)
    started, lock = [], Cache.lock
    monkeypatch.setattr(Cache, "lock", lambda self, name: started.append(name) or lock(self, name))
    with cluster_here() as scheduler:
        grid = Grid("two", "run", scheduler=scheduler)
        study = Study("any", grid)
        before = study.results
        grid.score_all()
    assert study.results is study.results and study.results is not before
    scores = Results(Path("run")).scores.set_index("model")
    assert [scores.dataset[name] for name in started if name != "table"] == ["one", "other"] * 4

    data = load("toy.npz")
    swapped = replace(data, x_train=data.x_test, y_train=data.y_test, x_test=data.x_train, y_test=data.y_train)
    assert {job.name for job in plan(grid.chosen()[1], data_name(swapped))} == set(
        scores.query("dataset == 'other'").index
    )

    assert scores.wsr.max() < 0.9 and "badnets" in set(grid.write_summary().scheme)
    assert set(pd.read_csv("run/summary-wsr90.csv").scheme) == {"independent"}


@pytest.mark.parametrize(
    "dataset, inside, expected",
    [
        ("cifar10", "cifar10.npz", "place/cifar10.npz"),
        ("cifar10", "cifar10", "place/cifar10"),
        ("birds", "birds.tar.gz", "place/birds.tar.gz"),
        ("cifar10", "Train", "place"),
        ("gtsrb", "GTSRB", "place"),
        ("birds", "owls", "place"),
        ("mnist5k", "train", "mnist5k"),
        ("mnist5k", "mnist5k.npz", "place/mnist5k.npz"),
    ],
)
def test_where_a_data_set_is_found(dataset, inside, expected):
    Path("place", inside).mkdir(parents=True)
    assert Path(find_data(dataset, "place")) == Path(expected)
