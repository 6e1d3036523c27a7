import json
import os
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from toys import Net, files_in, save_folder, save_npz, toy_data

from certdw.method.keys import commitment, load_key
from certdw.nets.classifiers import to_onnx
from certdw.protect import api

MARK = "mark data.npz --out new.npz --key new.key --scheme witness"
BAD = {
    "mark gone --out new --key new.key": "gone: no such file",
    "mark gone.npz --out new.npz --key new.key": "gone.npz: no such file",
    "mark floats.npz --out new.npz --key new.key": "floats.npz: x_train must be uint8",
    "mark first.npz --out new.npz --key new.key": "first.npz: x_train has shape",
    "mark short.npz --out new.npz --key new.key": "short.npz: y_train has shape",
    "mark objects.npz --out new.npz --key new.key": "objects.npz: damaged",
    "mark tiny.npz --out new.npz --key new.key": "tiny.npz: too small",
    "mark two-grey.npz --out new.npz --key new.key --scheme witness": "two-grey.npz: too few classes",
    "mark data.npz --out new.npz --key owner.key": "owner.key: already exists",
    "mark data.npz --out data.npz --key new.key": "data.npz: already exists",
    "mark data.npz --out new.npz --key new.npz": "inside the release",
    "mark data.npz --out new.npz --key data.npz/k": "inside the data",
    "mark folder --out new --key new/k": "inside the release",
    "mark folder --out folder/new --key new.key": "inside the data",
    "mark folder --out new.npz --key new.key": "is a folder",
    f"{MARK} --scheme badnet": "unknown scheme 'badnet'",
    f"{MARK} --rate 0": "the rate",
    f"{MARK} --rate 10": "the rate",
    f"{MARK} --rate nan": "the rate",
    f"{MARK} --rate many": "--rate",
    f"{MARK} --level 0": "the level",
    f"{MARK} --scheme hardened --level 0.01": "no option level",
    f"{MARK} --sed 1": "--sed",
    "calibrate data.npz --key paper.key --sigma 0": "sigma",
    "calibrate data.npz --key paper.key --sigma -1": "sigma",
    "calibrate data.npz --key paper.key --sigma nan": "sigma",
    "calibrate data.npz --key paper.key --models 0": "models",
    "calibrate data.npz --key paper.key --kappa 1": "kappa",
    "calibrate tiny.npz --key paper.key": "tiny.npz: not the data",
    "calibrate data.npz --key cut.key": "cut.key: damaged, truncated",
    "train data.npz --out owner.key": "never overwritten",
    "train data.npz --out data.npz": "would change the input",
    "train data.npz --out m.onnx --architecture resnet": "unknown architecture",
    "train data.npz --out m.onnx --seed -1": "seed",
    "verify gone.onnx --key owner.key": "gone.onnx: no such file",
    "verify net.onnx --key gone.key": "gone.key: no such file",
    "verify net.onnx --key cut.key": "cut.key: damaged, truncated",
    "verify net.onnx --key data.npz": "data.npz: not a certdw key",
    "verify net.onnx --key paper.key": "paper.key: has no calibration",
    "verify cut.onnx --key owner.key": "cut.onnx: not an ONNX model",
    "verify nan.onnx --key owner.key": "nan.onnx: the classifier gave NaN",
    "verify five.onnx --key owner.key": "five.onnx: takes a tensor of shape",
    "verify math:sqrt --key owner.key": "math:sqrt: failed",
    "verify gone.module:f --key owner.key": "cannot be imported",
    "verify net.onnx --key owner.key --report owner.key": "never overwritten",
    "verify net.onnx --key owner.key --report net.onnx": "would change the input",
    "verify net.onnx --key owner.key --std 0": "std",
    "verify net.onnx --key owner.key --mean 1,2": "mean and std need",
    "verify net.onnx --key owner.key --range wide": "--range",
    "grid --profile smoek": "did you mean smoke?",
    "grid --dataset mnist": "did you mean mnist5k?",
    "grid --profile cpu --data folder": "has no cifar10.npz",
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    here, data, example = tmp_path_factory.mktemp("inputs"), toy_data(), np.zeros((1, 3, 16, 16), np.float32)
    save_npz(here / "data.npz")
    save_npz(here / "floats.npz", x_train=data.x_train / 255)
    save_npz(here / "first.npz", x_train=data.x_train.transpose(0, 3, 1, 2))
    save_npz(here / "short.npz", y_train=data.y_train[1:])
    save_npz(here / "objects.npz", classes=np.array([{}]))
    save_npz(here / "tiny.npz", toy_data(50, 20))
    save_npz(here / "two-grey.npz", toy_data(n_classes=2), x_train=data.x_train[..., 0], x_test=data.x_test[..., 0])
    save_folder(here / "folder", n=20)
    api.mark(here / "data.npz", here / "release.npz", here / "owner.key", scheme="witness")
    api.mark(here / "data.npz", here / "paper.npz", here / "paper.key", scheme="badnets")
    broken = Net()
    broken.levels[3] = np.nan
    (here / "net.onnx").write_bytes(to_onnx(Net(), example))
    (here / "nan.onnx").write_bytes(to_onnx(broken, example))
    (here / "five.onnx").write_bytes(to_onnx(torch.nn.Flatten(), np.zeros((1, 5, 16, 16), np.float32)))
    for whole, cut in {"owner.key": "cut.key", "net.onnx": "cut.onnx"}.items():
        (here / cut).write_bytes((here / whole).read_bytes()[:-200])
    return here


@pytest.mark.parametrize("command", BAD)
def test_bad_input_gets_one_line_and_changes_nothing(certdw, inputs, monkeypatch, command):
    monkeypatch.chdir(inputs)
    before = files_in(inputs), sorted(os.listdir())
    assert BAD[command] in certdw(*command.split(), status=2)
    assert (files_in(inputs), sorted(os.listdir())) == before


def test_the_four_commands_on_a_folder(certdw):
    save_folder("data", n=200, n_classes=3, side=12)
    certdw("mark", "data", "--out", "release", "--key", "k", "--scheme", "hardened", "--seed", 0)
    published = commitment(load_key("k"))
    assert "J = 3" in certdw("calibrate", "data", "--key", "k", "--models", 3, "--sigma", 0.3, "--draws", 32)
    for model in ("model.onnx", "model.pt2"):
        certdw("train", "release", "--out", model, "--epochs", 4)
        result = json.loads(certdw("verify", model, "--key", "k", "--json"))
        assert (result["verdict"], result["sigma"], result["commitment"]) == ("inconclusive", 0.3, published)
        assert result["clean_accuracy"] > 0.6 and {"wr", "stability", "tau", "rho"} <= result.keys()
    assert os.stat("k").st_mode & 0o777 == 0o600


def test_a_witness_key_needs_no_calibration(certdw, key_file):
    before = key_file.read_bytes()
    assert "needs no calibration" in certdw("calibrate", save_npz("data.npz"), "--key", key_file)
    assert key_file.read_bytes() == before


def test_names_stay_text_in_the_report_and_the_terminal(certdw, key, key_file):
    name = "<img src=x onerror=alert(1)>{{7*7}}\x1b[2J\n.onnx"
    assert "\x1b" not in certdw("verify", name, "--key", key_file, status=2)
    Path(name).write_bytes(to_onnx(Net(key), np.zeros((1, 3, 16, 16), np.float32)))
    certdw("verify", name, "--key", key_file, "--report", "page.html")
    page = Path("page.html").read_text()
    assert "&lt;img src=x onerror=alert(1)&gt;{{7*7}}" in page and page.count("<img") == 1
    assert "://" not in page.replace('<a href="https://arxiv.org/abs/', "")


@pytest.mark.parametrize(
    "error, message",
    [
        (ModuleNotFoundError(name="dask.distributed"), "dask is not installed"),
        (RuntimeError("operator torchvision::nms does not exist"), "built for another torch"),
        (ModuleNotFoundError(name="a_typo_of_ours"), None),
    ],
)
def test_a_fault_of_the_installation_gets_one_line_and_a_bug_does_not(certdw, monkeypatch, error, message):
    monkeypatch.setattr(api, "train", Mock(side_effect=error))
    with pytest.raises(type(error)) if message is None else nullcontext():
        assert message in certdw("train", "mnist5k", "--out", "m.onnx", status=2)


def test_the_benchmark_of_commands_times_each_step_both_ways(certdw):
    table = certdw("bench", "--commands", "--quick", "--out", "bench.json")
    rounds = json.loads(Path("bench.json").read_text())["rounds"]
    assert len(rounds) == 10 and all(one["seconds"] > 0 for [one] in rounds.values())
    assert table.splitlines()[-1].startswith("classification, 150 of 16 pixels")
