"""The fused layers compute what torch does, and training picks them where they help."""

import copy
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from clusters import cluster_here
from ties import following, recording
from toys import save_npz

from certdw import bench
from certdw.analysis.paper.recipe_studies import plan_causes
from certdw.core.devices import use_device
from certdw.core.randomness import draw
from certdw.core.storage import InputError
from certdw.datasets.data import Dataset
from certdw.experiments.cache import Cache
from certdw.experiments.engine import data_name, missing_rows
from certdw.experiments.grid import Grid
from certdw.experiments.scoring import plan
from certdw.experiments.studies import Study
from certdw.nets import fused, training
from certdw.nets.classifiers import from_torch
from certdw.nets.fused import can_fuse, fuse
from certdw.nets.models import build
from certdw.nets.training import Recipe, seeded, train_model, training_path
from certdw.thieves.evasion import with_noise
from certdw.thieves.learners import LEARNERS
from certdw.thieves.repairs import fine_tune, prune

PROFILE = """[tiny]
datasets = noise
data = noise.npz
sigmas = 1
schemes = badnets
benign_models = 1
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
IMAGES = np.random.default_rng(0).integers(256, size=(70, 32, 32, 3), dtype=np.uint8)
LABELS = np.arange(70) % 2
NOISE = Dataset(IMAGES[:60], LABELS[:60], IMAGES[60:], LABELS[60:], ("0", "1"))
VGG = Recipe("vgg", epochs=1, precision="float32")
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("gcc") or "AVX" not in torch.backends.cpu.get_cpu_capability(),
    reason="the fused layers need Linux, gcc and AVX2",
)


@pytest.fixture(autouse=True)
def one_cpu_thread():
    torch.set_num_threads(1)
    with use_device("cpu"):
        yield


@pytest.fixture
def fused_nets(monkeypatch):
    """The nets that training fuses."""
    nets = []
    monkeypatch.setattr(training, "fuse", lambda net: nets.append(net) or fuse(net))
    return nets


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


def assert_same_outcome(net, images):
    """The fused `net` gives the plain one's scores and gradients."""

    def outcome(module):
        net.zero_grad()
        with seeded(1):
            scores = module(images)
        F.cross_entropy(scores, torch.arange(len(images)) % 10).backward()
        return {"scores": scores.detach()} | {name: p.grad.clone() for name, p in net.named_parameters()}

    with recording() as choices:
        found = outcome(fuse(net))
    with following(choices):
        expected = outcome(net)
    assert {name: gap for name in expected if not (gap := distance(found[name], expected[name])) < 1e-3} == {}


def net_and_images(architecture, n_images):
    with seeded(0):
        net, images = build(architecture, (32, 32, 3), 10), torch.rand(n_images, 3, 32, 32)
        if architecture == "stn":  # it starts at zero, which would hide the gradient of the image
            torch.nn.init.normal_(net[0].locate[-1].weight, std=0.1)
        for norm in (part for part in net if isinstance(part, torch.nn.BatchNorm2d)):
            for values in (norm.weight, norm.bias, norm.running_mean, norm.running_var):
                torch.nn.init.uniform_(values, 0.2, 1)
    return net, images


@pytest.mark.parametrize("n_images", [1, 2, 3, 7, 25])
@pytest.mark.parametrize("architecture, training", [("vgg", True), ("stn", True), ("stn", False)])
def test_outputs_and_gradients_are_those_of_torch(architecture, training, n_images):
    net, images = net_and_images(architecture, n_images)
    assert_same_outcome(net.train(training), images)


def test_torch_follows_no_choice_that_is_more_than_a_tie():
    net, images = net_and_images("vgg", 1)
    with recording() as choices:
        fuse(net)(images)
    choices[1] ^= 1  # the first pool takes its winners' neighbours
    with pytest.raises(AssertionError, match="no tie"), following(choices):
        net(images)


@pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() != "AVX512", reason="the other tests run the narrow vectors"
)
@pytest.mark.parametrize("architecture", ["vgg", "stn"])
def test_the_narrow_vectors_agree_with_torch_too(architecture, monkeypatch):
    monkeypatch.setenv("CC", "gcc -mno-avx512f")
    monkeypatch.setattr(fused, "_compiled", cache(fused._compiled.__wrapped__))
    assert_same_outcome(*net_and_images(architecture, 3))
    assert fused._Layer(8, 16, 16, 3, 1, False, False).constant("lanes") == 8


def test_an_image_that_asks_for_its_gradient_gets_that_of_torch_from_stn():
    net, images = net_and_images("stn", 3)
    net.eval()
    images.requires_grad_()
    with recording() as choices:
        [found] = torch.autograd.grad(fuse(net)(images).square().sum(), images)
    with following(choices):
        [expected] = torch.autograd.grad(net(images).square().sum(), images)
    assert distance(found, expected) < 1e-3


def test_the_running_statistics_are_those_of_torch_even_far_from_zero():
    with seeded(0):
        plain, batches = build("stn", (32, 32, 3), 10), torch.rand(2, 5, 3, 32, 32)
    plain[1].bias.data += 100
    fast = copy.deepcopy(plain)
    for net in (plain, fuse(fast)):
        with seeded(1):
            for batch in batches:
                net(batch)
    assert fast[4].num_batches_tracked == 2
    for found, expected in zip(fast.buffers(), plain.buffers(), strict=True):
        assert torch.allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("architecture", ["vgg", "stn"])
def test_a_classifier_takes_them_only_when_asked_and_gives_the_same_scores(architecture, monkeypatch):
    with seeded(0):
        net, noisy = build(architecture, (32, 32, 3), 10), (0.5 + 3 * torch.randn(130, 3, 32, 32)).numpy()
    assert can_fuse(architecture)
    sizes, apply = [], fused._Chain.apply
    monkeypatch.setattr(fused._Chain, "apply", lambda *given: sizes.append(len(given[1])) or apply(*given))
    expected = from_torch(net, scores=True)(noisy)
    assert not sizes
    found = from_torch(net, scores=True, may_fuse=True)(noisy)
    assert 128 in sizes and np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()
    assert net.training and all(parameter.is_contiguous() for parameter in net.parameters())


def test_a_pruned_net_stays_pruned():
    net, images = prune(build("vgg", (32, 32, 3), 10).eval(), IMAGES, 0.8), torch.rand(4, 3, 32, 32)
    assert distance(fuse(net)(images).detach(), net(images).detach()) < 1e-4


def test_a_classifier_of_another_size_falls_back():
    net, images = build("vgg", (16, 16, 3), 10), torch.rand(4, 3, 16, 16).numpy()
    assert (from_torch(net, scores=True, may_fuse=True)(images) == from_torch(net, scores=True)(images)).all()


def test_two_threads_do_not_spoil_each_others_scratch_space():
    net = fuse(build("vgg", (32, 32, 3), 10)).eval().requires_grad_(False)
    batches = list(torch.rand(8, 12, 3, 32, 32))
    alone = [net(batch) for batch in batches]
    with ThreadPoolExecutor(2) as pool:
        assert all(map(torch.equal, pool.map(net, batches), alone))


def test_another_net_or_size_is_refused():
    for architecture, shape in [("strided", (32, 32, 3)), ("stn-narrow", (32, 32, 3)), ("vgg", (32, 32, 1))]:
        with pytest.raises(InputError, match="the fused layers need the net vgg or stn"):
            fuse(build(architecture, shape, 2))
    with pytest.raises(InputError, match="colour images of 32×32"):
        fuse(build("vgg", (16, 16, 3), 2))(torch.rand(2, 3, 16, 16))


@pytest.mark.parametrize(
    "change, threads, features, expected",
    [
        ({}, 1, [], "fused"),
        ({}, 4, [], "fused"),
        ({}, 5, [], "float32"),
        ({}, 1, ["avx512_bf16", "amx_bf16"], "fused"),
        ({"precision": "bfloat16"}, 1, [], "bfloat16"),
        ({"precision": "auto"}, 1, [], "fused"),
        ({"precision": "auto"}, 1, ["avx512_bf16"], "fused"),
        ({"precision": "auto"}, 3, ["avx512_bf16"], "bfloat16"),
        ({"precision": "auto"}, 1, ["avx512_bf16", "amx_bf16"], "bfloat16"),
        ({"precision": "auto", "architecture": "stn"}, 1, ["avx512_bf16"], "fused"),
        ({"precision": "auto", "architecture": "stn"}, 2, ["avx512_bf16"], "bfloat16"),
        ({"precision": "auto", "architecture": "stn"}, 2, [], "fused"),
        ({"architecture": "stn"}, 3, [], "float32"),
        ({"architecture": "strided"}, 1, [], "float32"),
        ({"batch_size": 1025}, 1, [], "float32"),
    ],
)
def test_the_path_that_is_picked(monkeypatch, change, threads, features, expected):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(training, "cpu_features", lambda: dict.fromkeys(features, True))
    assert training_path(replace(VGG, **change), (32, 32, 3)) == expected


def test_fine_tuning_takes_them_and_the_same_steps(monkeypatch, fused_nets):
    with seeded(0):
        net = build("vgg", (32, 32, 3), 2).eval()
    recipe = replace(VGG, batch_size=20, learning_rate=0.001, schedule="constant")
    found = fine_tune(net, IMAGES, LABELS, recipe)
    assert fused_nets == [found] and not found.training
    monkeypatch.setattr(training, "can_fuse", lambda architecture: False)
    expected = fine_tune(net, IMAGES, LABELS, recipe)
    for before, fast, plain in zip(*(model.parameters() for model in (net, found, expected)), strict=True):
        assert (fast - plain).abs().mean() < 0.05 * (plain - before).abs().mean()


def test_a_gpu_or_another_loss_stays_with_torch(monkeypatch, fused_nets):
    train_model(IMAGES[:2], LABELS[:2], 2, VGG, loss=with_noise())
    assert not fused_nets
    monkeypatch.setattr(training, "device", lambda: torch.device("meta"))
    assert training_path(VGG, (32, 32, 3)) == "float32"


@pytest.mark.parametrize("compiler, remark", [("no-such-compiler", ""), ("false", "false failed on convolution.c")])
def test_without_a_working_compiler_torch_trains(monkeypatch, caplog, compiler, remark):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(training, "can_fuse", can_fuse.__wrapped__)  # past what earlier tests have compiled
    monkeypatch.setattr(fused, "_compiled", fused._compiled.__wrapped__)
    found = train_model(IMAGES[:2], LABELS[:2], 2, VGG)
    assert torch.equal(found[0].weight, train_model(IMAGES[:2], LABELS[:2], 2, VGG, may_fuse=False)[0].weight)
    assert remark in caplog.text and bool(caplog.text) == bool(remark)


def test_layers_that_compute_something_else_are_not_used(monkeypatch, caplog):
    state = torch.get_rng_state()
    assert can_fuse.__wrapped__("vgg") and torch.equal(state, torch.get_rng_state())
    gradient = fused._Layer.weight_gradient
    monkeypatch.setattr(fused._Layer, "weight_gradient", lambda layer, dw: 1.05 * gradient(layer, dw))
    assert not can_fuse.__wrapped__("vgg") and "they disagree with torch" in caplog.text


def test_one_tie_does_not_cost_a_machine_the_fused_layers(monkeypatch, caplog):
    monkeypatch.setattr(fused, "_gap_to_torch", lambda architecture, seed: 0.05 if seed == 0 else 1e-5)
    assert can_fuse.__wrapped__("stn") and not caplog.text


@pytest.fixture(scope="module")
def scheduler():
    with cluster_here() as address:
        yield address


def tiny_grid(net, scheduler):
    save_npz("noise.npz", NOISE)
    Path("settings.ini").write_text(PROFILE.format(net=net))
    return Grid("tiny", "run", scheduler=scheduler)


def test_the_grid_trains_with_them_and_takes_the_same_steps(scheduler, fused_nets):
    grid = tiny_grid("vgg", scheduler)
    grid.score_all()
    cache, jobs = grid.open_cache(), plan(grid.chosen()[0], data_name(NOISE))
    assert len(jobs) == len(fused_nets) == 3 and not any(missing_rows(job, cache) for job in jobs)
    assert {row["precision"] for row in cache.rows.values()} == {"float32"}
    assert all(parameter.is_contiguous() and parameter.grad is None for parameter in fused_nets[0].parameters())

    [model] = [job.model for job in jobs if job.model.scheme == "badnets"]
    stored = cache.weights(model.name)
    plain = train_model(*model.training_set(NOISE), 2, model.recipe, draw(model.secret, "training"), may_fuse=False)
    for name, expected in plain.state_dict().items():
        # Adam moves a weight by about 0.001 a step, so other batches or dropout would show.
        assert np.abs(stored[name] - expected.numpy()).mean() < 2e-5, name


@pytest.mark.parametrize("schedule, shares", [("constant", [1, 1, 1]), ("one-cycle", [2 / 3, 2 / 3, 2 / 9])])
def test_training_takes_the_steps_of_torchs_adam(schedule, shares):
    recipe = Recipe(epochs=3, schedule=schedule, batch_size=len(NOISE.x_train), precision="float32")
    torch.manual_seed(0)
    ours = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 8, 8), torch.nn.Flatten(), torch.nn.Linear(64, 2))
    ours[2].bias.requires_grad_(False)
    theirs = copy.deepcopy(ours)
    with use_device("cpu"):
        training.fit(ours, NOISE.x_train, NOISE.y_train, recipe)
    optimiser = torch.optim.Adam(theirs.parameters())
    images = torch.tensor(NOISE.x_train).permute(0, 3, 1, 2) / 255
    for share in shares:
        optimiser.param_groups[0]["lr"] = share * recipe.learning_rate
        optimiser.zero_grad()
        F.cross_entropy(theirs(images), torch.tensor(NOISE.y_train)).backward()
        optimiser.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=1e-5, rtol=0)


def test_a_study_fuses_only_the_papers_nets(scheduler, fused_nets):
    study = Study("causes", tiny_grid("strided", scheduler))
    study.measure("causes", plan_causes)
    cache = Cache("nothing", study.results.path("causes"))
    jobs = plan_causes(study.settings()[0], data_name(NOISE))
    nets = [job.model.recipe.architecture for job in jobs]
    assert set(nets) == {"strided", "vgg"} and len(fused_nets) == nets.count("vgg")
    assert not any(missing_rows(job, cache) for job in jobs)


def test_the_benchmark_reports_the_path_that_users_get(certdw, monkeypatch, scheduler, fused_nets):
    connect = bench.connect
    monkeypatch.setattr(bench, "isolated", lambda function, *arguments: function(*arguments))
    monkeypatch.setattr(bench, "connect", lambda: connect(scheduler))
    monkeypatch.setattr(bench, "n_local_workers", lambda: 1)
    monkeypatch.setattr(bench, "find_spec", lambda name: None)
    monkeypatch.setattr(bench, "_QUICK", bench._Sizes(10, 1, 1, 8, 64))
    monkeypatch.setattr(training, "cpu_features", dict)
    lines = certdw("bench", "--quick", "--out", "bench.json").splitlines()
    large, small = [line for line in lines if "the path that you get" in line]
    assert "fused, float32" in large and "fused, float32" in small and any("torch, float32" in line for line in lines)
    assert len(fused_nets) == 2 + 2 + 1 + 10  # to warm up, to be timed at two batch sizes, and the runs for scaling
    assert '"path": "fused"' in Path("bench.json").read_text()


@pytest.mark.parametrize("learner", ["residual", "resnet18-tuned"])
def test_single_convolutions_give_a_thiefs_net_the_gradients_of_torch(learner, monkeypatch):
    torch.manual_seed(0)
    net = LEARNERS[learner].make((32, 32, 3), 10).eval()
    images = torch.rand(3, 3, 32, 32)
    right = fused._scores_and_gradients(net, images)
    calls = []
    apply = fused._Chain.apply
    monkeypatch.setattr(fused._Chain, "apply", lambda *arguments: calls.append(1) or apply(*arguments))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    with fused.with_winograd(net):
        found = fused._scores_and_gradients(net, images)
    assert len(calls) >= 4 or not fused._can_compile()
    assert all((a - b).norm() <= 0.01 * a.norm() for a, b in zip(right, found, strict=True))
    assert not any("forward" in vars(part) for part in net.modules())
