import hashlib
import json
import os
import pickle
import zipfile
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from toys import Net

from certdw.core.storage import InputError
from certdw.protect import api
from certdw.protect.pt2 import Program


class Behind(torch.nn.Module):
    """A net that takes another form of input, and undoes it."""

    def __init__(self, net, undo):
        super().__init__()
        self.net, self.undo = net, undo

    def forward(self, x):
        return self.net(self.undo(x))


def export(module, example, path, free_batch=True):
    if path.endswith(".pt2"):
        shapes = ({0: torch.export.Dim.AUTO},) if free_batch else None
        torch.export.save(torch.export.export(module, (example,), dynamic_shapes=shapes), path)
    else:
        axes = {"x": {0: "n"}} if free_batch else None
        torch.onnx.export(module, (example,), path, dynamo=False, input_names=["x"], dynamic_axes=axes)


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

    with pytest.raises(InputError, match="the budget is 1000"):
        api.verify(suspect, key, budget=1000)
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
