import json
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
import torch.nn.functional as F
from asking import Behind, export, quick_key
from PIL import Image
from toys import Net, toy_data

from certdw.asking.adapter import Preprocessing, Suspect, as_classifier
from certdw.asking.candidates import N_WATCHING
from certdw.asking.hub import from_processor
from certdw.asking.search import SCALINGS
from certdw.core.storage import InputError
from certdw.datasets.data import as_batch
from certdw.method.alignment import align
from certdw.protect import api
from certdw.protect.marking import Options, mark_dataset
from certdw.protect.verifying import reopen

pytestmark = pytest.mark.filterwarnings("ignore")
key = pytest.fixture(scope="module", name="key")(quick_key)
MEAN, STD = (torch.tensor(SCALINGS["ImageNet"][name]).view(3, 1, 1) for name in ("mean", "std"))


def verify(suspect, key, **options):
    return api.verify(suspect, key, certify=False, **options)


def caught(result):
    return (result.verdict, result.clean_accuracy) == ("trained-on", 1)


def wrapped(net, before=lambda x: x, after=lambda scores: scores):
    return lambda tensor: after(net(before(torch.tensor(tensor))))


def shaped(x, *shape):
    assert x.shape[-len(shape) :] == shape and x.ndim <= len(shape) + 1
    return x


INPUTS = {
    "BGR": (lambda x: x.flip(1), {"order": "bgr"}),
    "bytes": (lambda x: x / 255, {"range": [0, 255]}),
    "ImageNet": (lambda x: x * STD + MEAN, {"std": [0.229, 0.224, 0.225]}),
    "from -1 to 1, in BGR": (lambda x: (x.flip(1) + 1) / 2, {"mean": [0.5], "order": "bgr"}),
    "Caffe": (lambda x: (x.flip(1) + 255 * MEAN) / 255, {"range": [0, 255], "order": "bgr"}),
    "channels last": (lambda x: shaped(x, 16, 16, 3).permute(0, 3, 1, 2), {"layout": "nhwc"}),
    "flat": (lambda x: shaped(x, 768).view(-1, 16, 16, 3).permute(0, 3, 1, 2) / 255, {"layout": "flat-hwc"}),
    "one at a time": (lambda x: shaped(x, 3, 16, 16).view(1, 3, 16, 16), {}),
    "one size only": (lambda x: F.avg_pool2d(shaped(x, 3, 32, 32), 2), {"size": [32, 32]}),
}


@pytest.mark.parametrize("form", INPUTS)
def test_preprocessing_is_found_with_no_flags(key, form):
    undo, expected = INPUTS[form]
    suspect = wrapped(Net(key), undo)
    result = verify(suspect, key)
    assert caught(result) and expected.items() <= result.settings.items()
    again = align(reopen(suspect, key, json.loads(json.dumps(result.settings))), key.queries, key.labels, key.classes)
    assert again.accuracy == 1 and again.scores
    assert verify(wrapped(Net(), undo), key).verdict == "not-shown"


def test_a_tie_is_tested_and_paid_for_and_a_flag_overrides(key):
    thief = wrapped(Net(key), lambda x: x.flip(1))
    tied, told, misled = (verify(thief, key, **flags) for flags in ({}, {"order": "bgr"}, {"order": "rgb"}))
    assert (tied.n_candidates, told.n_candidates) == (2, 1) and tied.p_value == pytest.approx(2 * told.p_value)
    assert "BGR" in tied.chosen and caught(told) and misled.verdict == "not-shown"
    assert "turned off" in verify(thief, key, search=False).warnings[0]


def test_the_search_sees_only_clean_images_and_is_counted(key):
    sent = []

    def suspect(tensor):
        sent.append(tensor)
        return Net(key)(torch.tensor(tensor))

    result = verify(suspect, key, range=(0, 1))
    sent = np.concatenate(sent)
    clean = {image.tobytes() for order in (1, -1) for image in as_batch(key.queries[..., ::order])}
    is_clean = [image.tobytes() in clean for image in sent]
    n_searched = is_clean.index(False)
    assert len(sent) == result.queries and n_searched > 80 and sum(is_clean[n_searched:]) <= N_WATCHING


@pytest.mark.parametrize("budget", [1000, 1030, 1100, 1400, 2000])
def test_a_budget_that_cuts_the_search_short_is_kept_and_acquits_nobody(key, budget):
    sent = []
    thief = wrapped(Net(key), lambda x: sent.append(len(x)) or x.flip(1))
    result = verify(thief, key, budget=budget)
    assert result.verdict == "inconclusive" and "budget" in result.reason and sum(sent) == result.queries <= budget


def test_a_size_and_a_crop_are_found_where_the_model_takes_any(key):
    def middle(x):  # it looks at fixed pixels, and finds nothing there in a smaller image
        return F.avg_pool2d(F.pad(x, (0, 64, 0, 64))[:, :, :64, :64], 4)

    result = verify(wrapped(Net(key), middle), key)
    assert caught(result) and result.settings["size"] == [64, 64]


def best(scores):
    return scores.mul(50).softmax(1).topk(3)


def as_records(scores):
    return [
        [{"label": f"kind {9 - k}", "score": p} for p, k in zip(*row, strict=True)]
        for row in zip(*(part.tolist() for part in best(scores)), strict=True)
    ]


OUTPUTS = {
    "an embedding first": lambda scores: (scores.roll(1, 1)[:, :7], scores[:, None, None].expand(-1, 2, 2, -1), scores),
    "a label and then scores": lambda scores: {"label": scores.argmax(1), "scores": scores},
    "a list of outputs": lambda scores: [scores.sum(1).numpy(), scores.numpy()],
    "indices and values": lambda scores: best(scores)[::-1],
    "values and indices": best,
    "indices alone": lambda scores: best(scores).indices,
    "indices, the best last": lambda scores: scores.argsort(1)[:, -3:],
    "the best and its confidence": lambda scores: scores.mul(50).softmax(1).max(1),
    "bytes": lambda scores: (255 * scores.mul(50).softmax(1)).round().to(torch.uint8),
    "records": as_records,
    "dictionaries": lambda scores: [dict(enumerate(row)) for row in scores.tolist()],
    "a thousand classes": lambda scores: F.pad(scores.flip(1), (500, 490), value=-9),
}


@pytest.mark.parametrize("form", OUTPUTS)
def test_the_output_is_found_and_keeps_its_scores(key, form):
    suspect = wrapped(Net(key), after=OUTPUTS[form])
    result = verify(suspect, key, order="rgb", range=(0, 1), journal="journal")
    assert caught(result) and not result.warnings
    again = align(reopen(suspect, key, result.settings), key.queries, key.labels, key.classes)
    assert (again.scores(as_batch(key.queries)).argmax(1) == key.labels).all()


def test_the_output_flag_overrides(key):
    suspect = wrapped(lambda x: {"honest": Net()(x), "stolen": Net(key)(x)})
    verdicts = [verify(suspect, key, order="rgb", output=name).verdict for name in ("honest", "stolen", "1:scores")]
    assert verdicts == ["not-shown", "trained-on", "trained-on"]
    for name, message in {"other": "only .'honest', 'stolen'", "stolen:logit": "cannot be read as logit"}.items():
        with pytest.raises(InputError, match=message):
            verify(suspect, key, output=name)


def test_two_outputs_that_are_equally_good_are_both_tested(key):
    def heads(x):
        honest = Net()(x) + torch.linspace(0, 0.02, 10)
        return {"honest": honest, "its probabilities": honest.softmax(1), "stolen": Net(key)(x)}

    result = verify(wrapped(heads), key, order="rgb")
    assert caught(result) and (result.n_candidates, result.settings["output"]) == (2, "stolen")


@pytest.mark.parametrize("kind, squash", [("logit", lambda z: z), ("probability", torch.sigmoid)])
def test_one_score_is_cut_where_its_kind_says(kind, squash):
    key = mark_dataset(toy_data(4000, 40, n_classes=2), Options("witness", seed=1, level=0.01))[0]
    result = verify(wrapped(lambda x: squash(8 * (x.mean((1, 2, 3)) - 49.5 / 255))), key, order="rgb")
    assert (result.verdict, result.clean_accuracy) == ("not-shown", 1)
    assert (result.settings["kind"], result.settings["range"]) == (kind, None)


def test_a_suspect_with_fewer_classes_is_judged_on_those(key):
    result = verify(wrapped(Net(), after=lambda scores: scores[:, 3:8]), key)
    assert (result.verdict, result.warnings[0]) == (
        "not-shown",
        "the suspect has 5 classes for our 10, which weakens the test",
    )


FAULTS = {
    "from run to run": lambda x: x + 0.04 * torch.randn(len(x), 1, 1, 1),
    "from batch to batch": lambda x: x - 0.2 * (x.mean() - 0.5),
    "far less than the data allows": lambda x: x.clamp(max=0.45) * (x.amin() >= 0) * (x.amax() <= 1),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_suspect_that_is_not_working_is_not_acquitted(key, fault):
    torch.manual_seed(0)
    result = verify(wrapped(Net(), FAULTS[fault]), key)
    assert result.verdict == "inconclusive" and fault in result.reason and any(fault in one for one in result.warnings)


@pytest.mark.parametrize("where", ["processor", "timm", "metadata"])
def test_what_a_file_declares_is_used(key, where):
    export(Behind(Net(key), lambda x: x * 0.07 + 0.31), torch.rand(2, 3, 16, 16), "model.onnx")
    assert not caught(verify("model.onnx", key))
    if where == "metadata":
        model = onnx.load("model.onnx")
        onnx.helper.set_model_props(model, {"mean": "[0.31]", "std": "0.07", "Image.BitmapPixelFormat": "Rgb8"})
        onnx.save(model, "model.onnx")
    elif where == "timm":
        Path("config.json").write_text('{"architecture": "x", "pretrained_cfg": {"mean": [0.31], "std": [0.07]}}')
    else:
        Path("preprocessor_config.json").write_text('{"image_mean": 0.31, "image_std": 0.07}')
    result = verify("model.onnx", key)
    assert caught(result) and "declares" in result.chosen


@pytest.mark.parametrize(
    "config", ['{"image_mean": 0.5, "image_std": 0.1}', '{"image_mean": [1, 2], "image_std": 1}', "{", '{"size": "x"}']
)
def test_a_wrong_or_broken_declaration_does_not_hide_a_thief(key, config):
    export(Net(key), torch.rand(2, 3, 16, 16), "model.onnx")
    Path("preprocessor_config.json").write_text(config)
    assert caught(verify("model.onnx", key))


@pytest.mark.parametrize("name", ["ViT", "ConvNext", "Bit", "MobileViT", "DeiT", "EfficientNet", "Levit", "Perceiver"])
def test_a_processor_is_translated_as_transformers_applies_it(name):
    sizes = {"size": {"shortest_edge": 288}} if name == "MobileViT" else {}  # as published; its default pads the image
    processor = getattr(pytest.importorskip("transformers"), f"{name}ImageProcessor")(**sizes)
    coarse = np.random.default_rng(0).integers(256, size=(4, 5, 3), dtype=np.uint8)
    image = np.array(
        Image.fromarray(coarse).resize((90 if name in ("DeiT", "Perceiver") else 120, 90), Image.Resampling.BICUBIC)
    )
    sent = []
    given = Preprocessing(**from_processor(json.loads(processor.to_json_string())))
    as_classifier(Suspect("spy", lambda tensor: sent.append(tensor) or [0]), given)(as_batch(image[None]))
    expected = processor(image, return_tensors="pt")["pixel_values"].numpy()
    assert sent[0].shape == expected.shape and np.abs(sent[0] - expected).mean() < 0.02 * np.ptp(expected)
