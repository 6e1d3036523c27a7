"""The choice of a device, as far as it can be tested without a GPU."""

import os
import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from toys import toy_data
from typer.main import get_command

from certdw import cli
from certdw.core.devices import DEVICE_VARIABLE, as_worker, device, device_choice, n_net_workers, use_device
from certdw.core.progress import in_parallel
from certdw.core.storage import InputError
from certdw.experiments import engine
from certdw.method.smoothing import Gaussian, Uniform, through, vote_counts
from certdw.nets import training
from certdw.nets.models import build
from certdw.thieves.evasion import from_teacher, with_noise

META = torch.device("meta")
IMAGES = np.random.default_rng(0).random((2, 3, 4, 4), np.float32)


@pytest.fixture(autouse=True)
def nothing_chosen(monkeypatch):
    monkeypatch.setenv(DEVICE_VARIABLE, "")


def pretend(monkeypatch, n_gpus):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: n_gpus > 0)
    monkeypatch.setattr("certdw.core.devices._gpu_fault", str)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: n_gpus)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)


@pytest.mark.parametrize("command", ["calibrate", "train", "verify", "demo", "grid", "bench"])
@pytest.mark.parametrize(
    "name, n_gpus, message",
    [
        ("gpu", 1, "unknown device 'gpu'"),
        ("meta", 1, "unknown device"),
        ("cuda:-1", 1, "unknown device"),
        ("cuda:01", 2, "unknown device"),
        ("cuda", 0, "device cuda: "),
        ("cuda:2", 2, "the last GPU here is cuda:1"),
        ("mps", 0, "no Apple GPU"),
    ],
)
def test_a_device_that_is_not_there_is_refused_before_any_work(certdw, monkeypatch, command, name, n_gpus, message):
    pretend(monkeypatch, n_gpus)
    assert message in certdw(command, "--device", name, status=2)
    assert not os.listdir()


def test_the_choice_lasts_as_long_as_the_command(certdw, monkeypatch):
    pretend(monkeypatch, 2)
    monkeypatch.setattr("certdw.demo.run_demo", lambda *_, **__: training.device())
    assert certdw("demo").strip() == "cuda"
    assert certdw("demo", "--device", "cuda:1").strip() == "cuda:1"
    assert certdw("demo", "--device", "cpu").strip() == "cpu"
    certdw("demo", "--device", "cpu", "--seed", "x", status=2)
    assert device_choice() == "auto"
    with use_device(torch.device("cuda:1")):
        assert certdw("demo").strip() == "cuda:1"
        assert certdw("demo", "--device", "auto").strip() == "cuda"


def test_every_device_flag_has_the_callback():
    flags = [p for command in get_command(cli.app).commands.values() for p in command.params if p.name == "device"]
    assert len(flags) >= 6 and all(flag.callback for flag in flags)


def test_help_and_the_plain_choices_do_not_import_torch():
    program = """
import sys
from certdw.cli import run
statuses = [run(["train", *flags]) for flags in (["--help"], ["--device", "auto"], ["--device", "cpu"])]
assert statuses == [0, 2, 2] and "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


def test_a_wrong_variable_is_refused_when_a_net_runs(monkeypatch):
    monkeypatch.setenv(DEVICE_VARIABLE, "gpu")
    with pytest.raises(InputError, match="unknown device"):
        device()


@pytest.mark.parametrize(
    "choice, expected, n_workers",
    [("auto", "0 1 2 0", 3), ("cuda", "0 1 2 0", 3), ("cuda:1", "1 1 1 1", 1)],
)
def test_workers_spread_over_the_gpus(monkeypatch, choice, expected, n_workers):
    pretend(monkeypatch, 3)
    for number, index in enumerate(expected.split()):
        with as_worker(choice, number):
            assert str(device()) == f"cuda:{index}"
    with use_device(choice):
        assert n_net_workers() == engine.n_local_workers() == n_workers


def test_processes_that_are_kept_follow_each_new_choice(monkeypatch):
    pretend(monkeypatch, 2)
    for choice in ("cuda:1", "cpu", "auto"):
        with use_device(choice):
            assert list(in_parallel(device_choice, [()] * 3, "asking")) == [choice] * 3


def test_dask_workers_are_numbered_on_each_host_and_follow_the_choice(monkeypatch):
    pretend(monkeypatch, 2)
    alive = ["tcp://a:1", "tcp://a:2", "tcp://b:1"]  # names only: nothing connects to them
    run = engine._Run(SimpleNamespace(nthreads=lambda: alive), None, [])
    assert run.count_workers() == 3 and list(run.numbers.values()) == [0, 1, 0]
    alive[0] = "tcp://a:3"
    run.count_workers()
    assert run.numbers == {"tcp://a:3": 0, "tcp://a:2": 1, "tcp://b:1": 0}

    worker = SimpleNamespace(address="tcp://a:2", plugins={"held": engine._Holder(["data"])})
    monkeypatch.setattr(engine, "get_worker", lambda: worker)
    for choice, expected in {"auto": "cuda:1", "cuda:0": "cuda:0", "cpu": "cpu"}.items():
        with engine._at_work(engine._Briefing("held", 0, choice, run.numbers, ())):
            assert str(device()) == expected


class Finished(Exception):
    """Weights cannot come back from the meta device, so training is stopped before they do."""


@pytest.mark.parametrize("architecture", ["strided-bn", "stn-narrow"])
@pytest.mark.parametrize("loss", ["plain", "noise", "teacher"])
def test_training_keeps_every_tensor_on_the_device(monkeypatch, architecture, loss):
    stepped = set()
    monkeypatch.setattr(training, "device", lambda: META)
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())  # meta has neither of these two
    monkeypatch.setattr(training, "adam", lambda *lists, **_: stepped.update(t.device for ts in lists for t in ts))
    data = toy_data(4, 4)
    net = build(architecture, data.shape, 10)
    teacher = build("pooled", data.shape, 10)
    losses = {"plain": training.cross_entropy, "noise": with_noise(), "teacher": from_teacher(teacher)}

    def stop(n_done):
        raise Finished

    with pytest.raises(Finished):
        recipe = training.Recipe(crop=2, flip=True, rotate=5)
        training.fit(net, data.x_train, data.y_train, recipe, loss=losses[loss], after_epoch=stop)
    assert stepped == {META}


def sent(where, noise, channel="unclipped", **options):
    """The batches that a classifier on the device `where` gets."""
    batches = []

    def classifier(batch):
        batches.append(batch)
        return np.zeros(len(batch), int)

    classifier.takes_tensors_on = where
    assert vote_counts(through(channel, classifier), IMAGES, noise, 2, 5, **options).tolist() == [[5, 0]] * 2
    return batches


@pytest.mark.parametrize("noise", [Gaussian(0.5), Uniform(-1, 1)])
@pytest.mark.parametrize("channel", ["clipped", "unclipped"])
def test_noise_is_drawn_where_the_classifier_runs_unless_it_must_be_portable(monkeypatch, noise, channel):
    on_cpu = sent(None, noise, channel, seed=3)
    assert np.array_equal(sent(META, noise, channel, seed=3), on_cpu)
    as_tensors = sent(torch.device("cpu"), noise, channel, seed=3, portable=False)
    assert np.array_equal(torch.stack(as_tensors), on_cpu)

    generator = torch.Generator()
    asked = []
    monkeypatch.setattr(torch, "Generator", lambda where: asked.append(where) or generator)  # meta has none
    for options in ({}, {"seed": 3, "portable": False}):
        assert {batch.device for batch in sent(META, noise, channel, **options)} == {META}
    assert asked == [META, META]


def test_seeded_noise_is_that_of_torchs_cpu_generator():
    expected = torch.empty(5, 3, 4, 4).normal_(0, 0.5, generator=torch.Generator().manual_seed(3)).numpy()
    assert np.array_equal(sent(None, Gaussian(0.5), seed=3)[0], expected + IMAGES[0])


def test_a_noise_with_only_a_sample_method_still_serves():
    noise = SimpleNamespace(sample=lambda shape, generator: np.ones(shape, np.float32))
    assert np.array_equal(sent(META, noise)[0][0], IMAGES[0] + 1)
