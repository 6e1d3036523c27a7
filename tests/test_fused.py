"""The fused layers in tools/ compute what torch does."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from toys import save_npz

from certdw.analysis.recipe_studies import plan_causes
from certdw.datasets.data import Dataset, load
from certdw.experiments.cache import Cache
from certdw.experiments.engine import data_name, missing_rows
from certdw.experiments.grid import Grid
from certdw.experiments.scoring import plan
from certdw.experiments.studies import Study
from certdw.nets.models import build
from certdw.nets.training import seeded

FOLDER = Path(__file__).resolve().parents[1] / "tools/fused"
PROFILE = """[tiny]
datasets = noise
data = noise.npz
sigmas = 1
schemes = badnets
benign_models = 2
independent_models = 1
watermarked_models = 1
draws = 8
architecture = {net}
architectures = vgg
precision = float32
epochs = 1
batch_size = 20
learning_rate = 0.001
schedule = constant
crop = 4
flip = yes
"""
pytestmark = pytest.mark.skipif(
    not shutil.which("gcc") or not torch.cpu.get_capabilities().get("avx2") or torch.cuda.is_available(),
    reason="the fused layers need gcc and AVX2, and no GPU",
)


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize("n_images", [2, 7])
@pytest.mark.parametrize("architecture", ["vgg", "stn"])
def test_outputs_and_gradients_are_those_of_torch(architecture, n_images, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    from fused import fuse

    with seeded(0):
        net, images = build(architecture, (32, 32, 3), 10), torch.rand(n_images, 3, 32, 32)
        if architecture == "stn":  # it starts at zero, which would hide the gradient of the image
            torch.nn.init.normal_(net[0].locate[-1].weight, std=0.1)

    def outcome(module):
        module.zero_grad()
        with seeded(1):
            scores = module(images)
        F.cross_entropy(scores, torch.arange(n_images)).backward()
        return {"scores": scores.detach()} | {name: p.grad.clone() for name, p in net.named_parameters()}

    expected, found = outcome(net), outcome(fuse(net))
    assert {name: gap for name in expected if not (gap := distance(found[name], expected[name])) < 1e-3} == {}


def fill(folder, net, *flags):
    images, labels = np.random.default_rng(0).integers(256, size=(100, 32, 32, 3), dtype=np.uint8), np.arange(100) % 2
    save_npz(folder / "noise.npz", Dataset(images[:60], labels[:60], images[60:], labels[60:], ("a", "b")))
    (folder / "settings.ini").write_text(PROFILE.format(net=net))
    command = [sys.executable, FOLDER / "fill.py", "--profile", "tiny", "--out", "run", "--workers", "1", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_the_tool_leaves_the_grid_nothing_to_train_and_takes_the_same_steps(tmp_path):
    done = fill(tmp_path, "vgg")
    assert done.returncode == 0, done.stderr
    grid, data = Grid("tiny", tmp_path / "run", tmp_path / "settings.ini"), load(tmp_path / "noise.npz")
    cache, jobs = grid.open_cache(), plan(grid.chosen()[0], data_name(data))
    assert len(jobs) == 4 and not any(missing_rows(job, cache) for job in jobs)

    [job] = [job for job in jobs if job.model.scheme == "badnets"]
    stored = cache.weights(job.name)
    for name, expected in job.train(data).state_dict().items():
        # Adam moves a weight by about 0.001 a step, so other batches or dropout would show.
        assert np.abs(stored[name] - expected.numpy()).mean() < 2e-5, name


def test_the_tool_leaves_the_study_of_causes_nothing_to_train(tmp_path):
    done = fill(tmp_path, "strided", "--study", "causes", "--dataset", "noise")
    assert done.returncode == 0, done.stderr
    study, data = (
        Study("causes", Grid("tiny", tmp_path / "run", tmp_path / "settings.ini")),
        load(tmp_path / "noise.npz"),
    )
    cache = Cache(tmp_path / "nothing", study.results.path("causes"))
    jobs = plan_causes(study.settings()[0], data_name(data))
    assert {job.model.recipe.architecture for job in jobs} == {"strided", "vgg"}
    assert not any(missing_rows(job, cache) for job in jobs)


def test_the_tool_refuses_another_net(tmp_path):
    done = fill(tmp_path, "strided")
    assert done.returncode == 1 and "noise: the fused layers need the net vgg or stn" in done.stderr
