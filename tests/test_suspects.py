import hashlib
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from asking import Behind, export, quick_key
from toys import Net

from certdw.asking.adapter import as_classifier
from certdw.asking.pt2 import Program
from certdw.asking.suspects import open_suspect
from certdw.core.storage import InputError
from certdw.nets.classifiers import from_torch
from certdw.protect import api

key = pytest.fixture(scope="module", name="key")(quick_key)


FORMS = {
    "plain": (torch.rand(2, 3, 16, 16), lambda x: x, []),
    "channels last, bytes": (torch.ones(2, 16, 16, 3, dtype=torch.uint8), lambda x: x.permute(0, 3, 1, 2) / 255, []),
    "batches of seven": (torch.rand(7, 3, 16, 16), lambda x: x, []),
    "larger": (torch.rand(2, 3, 48, 32), lambda x: F.avg_pool2d(x, (3, 2)), []),
    "flat doubles": (torch.rand(2, 768).double(), lambda x: x.float(), []),
    "normalised": (
        torch.rand(2, 3, 16, 16),
        lambda x: (x * 2 + 100) / 255,
        ["--range=0,255", "--mean=100", "--std=2,2,2"],
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", ["model.onnx", "model.pt2"])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_is_asked_in_the_form_that_it_declares(certdw, key, key_file, path, form):
    example, undo, flags = FORMS[form]
    export(Behind(Net(key), undo), example, path, free_batch=len(example) == 2)
    result = json.loads(certdw("verify", path, "--key", key_file, "--json", "--no-certificate", *flags))
    assert (result["verdict"], result["clean_accuracy"]) == ("trained-on", 1)
    assert result["suspect_sha256"] == hashlib.sha256(Path(path).read_bytes()).hexdigest()


def test_a_module_and_an_exported_program_in_memory(key):
    for suspect in (Net(key), torch.export.export(Net(key), (torch.rand(50, 3, 16, 16),))):
        assert api.verify(suspect, key, certify=False).verdict == "trained-on"


def test_a_function_that_prints_does_not_spoil_the_json(certdw, key_file):
    Path("chatty.py").write_text(
        "import toys\nprint('hi')\ndef f(x):\n    print(x.shape)\n    return toys.function()(x)"
    )
    result = json.loads(certdw("verify", "chatty:f", "--key", key_file, "--json"))
    assert result["verdict"] == "not-shown"
    assert {"reason", "certified", "radius", "queries", "clean_accuracy", "p_value"} <= result.keys()


def test_a_budget_is_never_exceeded(key):
    sent = []

    def suspect(batch):
        sent.append(len(batch))
        return Net(key)(torch.tensor(batch))

    with pytest.raises(InputError, match="the budget is 999"):
        api.verify(suspect, key, budget=999)
    assert not sent
    result = api.verify(suspect, key, budget=6000)
    assert (result.verdict, result.certified) == ("trained-on", False) and sum(sent) == result.queries <= 6000


class Tripwire:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def rewritten(change):
    export(Net(), torch.rand(2, 3, 16, 16), "good.pt2")
    with zipfile.ZipFile("good.pt2") as good, zipfile.ZipFile("bad.pt2", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, change(name, good.read(name)))
    return "bad.pt2"


@pytest.mark.parametrize("path", ["model.pt", "model.onnx", "model.pt2"])
@pytest.mark.parametrize("save", [torch.save, lambda thing, path: Path(path).write_bytes(pickle.dumps(thing))])
def test_a_pickle_is_refused_unopened(certdw, key_file, path, save):
    save(Tripwire(), path)
    assert "pickle" in certdw("verify", path, "--key", key_file, status=2) and not os.path.exists("unpickled")


def test_pickles_and_expressions_inside_a_program_are_never_evaluated():
    def change(name, content):
        if "sample_inputs" in name:
            return pickle.dumps(Tripwire())
        return content.replace(b"Symbol(", b"__import__('os').mkdir('unpickled') or Symbol(")

    batch = torch.rand(5, 3, 16, 16)
    assert torch.equal(Program(rewritten(change))(batch), Net()(batch)) and not os.path.exists("unpickled")


@pytest.mark.parametrize(
    "old, new, message",
    [
        (b'"use_pickle": false', b'"use_pickle": true', "never unpickle"),
        (b"torch.ops.aten.abs.default", b"torch.load", "not a plain tensor operator"),
        (b"torch.ops.aten.abs.default", b"torch.ops.aten.from_file.default", "not a plain tensor operator"),
        (b"torch.ops.aten.abs.default", b"torch.ops.aten.abs.__class__", "not a plain tensor operator"),
    ],
)
def test_a_program_may_only_compute(certdw, key_file, old, new, message):
    assert message in certdw(
        "verify", rewritten(lambda _, content: content.replace(old, new)), "--key", key_file, status=2
    )


@pytest.mark.parametrize("name", ["resnet18", "mobilenet_v3_small", "vit"])
def test_programs_of_common_architectures_run(name):
    from torchvision import models

    net = models.VisionTransformer(32, 8, 1, 2, 16, 16) if name == "vit" else models.get_model(name, num_classes=10)
    for parameter in net.eval().parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    export(net, torch.rand(2, 3, 32, 32), "model.pt2")
    batch = torch.rand(3, 3, 32, 32)
    assert torch.allclose(Program("model.pt2")(batch), net(batch), atol=1e-5)


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("model.tflite", b"\x1c\0\0\0TFL3" + bytes(40), "tf2onnx.convert --tflite"),
        ("model.h5", b"\x89HDF\r\n\x1a\n" + bytes(40), "model.export("),
        ("model.keras", ["metadata.json", "config.json", "model.weights.h5"], "model.export("),
        ("model.onnx", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("model.pt", ["model/data.pkl", "model/constants.pkl"], "TorchScript"),
        ("model.pt2", ["serialized_exported_program.json", "serialized_state_dict.pt"], "torch 2.7 or earlier saved"),
        ("model.pt2", ["model/models/model.json", "model/data/weights/model.pt"], "torch 2.8 saved"),
    ],
)
def test_a_format_that_we_cannot_run_is_named_with_its_conversion(certdw, key_file, name, content, message):
    if isinstance(content, bytes):
        Path(name).write_bytes(content)
    else:
        with zipfile.ZipFile(name, "w") as archive:
            for member in content:
                archive.writestr(member, "{}")
    assert message in certdw("verify", name, "--key", key_file, status=2)


@pytest.mark.parametrize("save", [torch.save, safetensors.torch.save_file])
def test_a_bare_state_dict_is_told_how_to_export(certdw, key_file, save):
    save(torch.nn.Linear(2, 2).state_dict(), "weights")
    error = certdw("verify", "weights", "--key", key_file, status=2)
    assert "state_dict" in error and "torch.export.save" in error


class Normalising(torch.nn.Module):
    """The thief behind a batch normalisation and a dropout that do nothing in evaluation mode."""

    def __init__(self, key):
        super().__init__()
        self.steps = torch.nn.Sequential(torch.nn.BatchNorm2d(3, momentum=0), torch.nn.Dropout(), Net(key))

    def forward(self, x):
        return self.steps(x)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", ["model.onnx", "model.pt2", "decomposed.pt2", None])
def test_a_model_that_was_exported_while_training_is_caught(key, path):
    suspect, example = path, torch.rand(40, 3, 16, 16)
    if path == "model.onnx":
        export(Normalising(key), example, path, training=torch.onnx.TrainingMode.TRAINING, do_constant_folding=False)
    else:
        program = torch.export.export(Normalising(key), (example,))
        suspect = path or program
        if path:
            torch.export.save(program.run_decompositions({}) if "decomposed" in path else program, path)
    result = api.verify(suspect, key, certify=False)
    assert (result.verdict, result.clean_accuracy) == ("trained-on", 1)
    assert ["training mode" in warning for warning in result.warnings] == [True]


class MakesTensors(torch.nn.Module):
    """Has a parameter, a buffer, a constant, and a tensor that is made on the device it was exported on."""

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.BatchNorm2d(3), torch.nn.Flatten(), torch.nn.Linear(12, 4))
        self.offsets = torch.ones(4)

    def forward(self, x):
        return self.layers(x) + self.offsets + torch.arange(4, device="cpu")


@pytest.mark.parametrize("how", ["file", "memory", "memory, unreadable as a file"])
def test_a_program_runs_on_the_chosen_device(monkeypatch, how):
    program = torch.export.export(MakesTensors().eval(), (torch.rand(2, 3, 2, 2),))
    torch.export.save(program, "model.pt2")
    for module in ("pt2", "suspects"):
        monkeypatch.setattr(f"certdw.asking.{module}.device", lambda: torch.device("meta"))
    if "unreadable" in how:
        monkeypatch.setattr(torch.export, "save", None)
    out = open_suspect("model.pt2" if how == "file" else program).run(np.zeros((2, 3, 2, 2), np.float32))
    out = out if "unreadable" in how else out["0"]
    assert (out.device.type, out.shape) == ("meta", (2, 4))


def test_tf32_is_off_while_a_suspect_runs_on_a_gpu(monkeypatch):
    settings = (torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.cudnn.rnn)
    before, during = [setting.fp32_precision for setting in settings], []

    def suspect(batch):
        during.extend(setting.fp32_precision for setting in settings)
        return [0]

    monkeypatch.setattr("certdw.nets.classifiers.device", lambda: torch.device("meta"))
    as_classifier(open_suspect(suspect))(np.zeros((1, 1, 2, 2), np.float32))
    assert during == ["ieee"] * 3 and "tf32" in before and [setting.fp32_precision for setting in settings] == before


def test_off_the_cpu_a_module_is_given_tensors_where_they_are(monkeypatch):
    class Reporting(torch.nn.Module):
        def forward(self, x):
            return torch.eye(2)[[int(x.is_meta)] * len(x)]

    assert not hasattr(from_torch(Reporting()), "takes_tensors_on")
    monkeypatch.setattr("certdw.nets.classifiers.device", lambda: torch.device("meta"))
    classifier = from_torch(Reporting())
    assert classifier(torch.empty(3, 1, 2, 2, device=classifier.takes_tensors_on)).tolist() == [1, 1, 1]
