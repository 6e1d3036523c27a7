"""The real outputs of Ultralytics, torchvision and transformers are read as their own libraries decode them."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from certdw.asking.decoding import arrays_in
from certdw.asking.dense_search import _head
from certdw.asking.suspects import open_suspect
from certdw.twins.scoring.instances import Instances, instances_in
from certdw.twins.scoring.masks import Masks, _painted

QUERY = np.random.default_rng(0).integers(0, 256, (192, 192, 3), np.uint8)
BATCH = np.float32(QUERY.transpose(2, 0, 1)[None] / 255)
SIZE = (192, 192)


def answer_of(suspect):
    opened = open_suspect(suspect)
    return arrays_in(opened.run(BATCH)), SIZE, _head(opened.metadata, 3)


def places_in(table, theirs):
    "The row of `table` that is each of `theirs`."
    distances = np.abs(table.clip(0, [1] * 5 + [np.inf])[:, None] - theirs.clip(0, [1] * 5 + [np.inf])).max(2)
    assert len(theirs) and distances.min(0).max() < 0.002
    return distances.argmin(0)


def labels_of(reading):
    assert not reading.left
    return reading.row.reshape(2, 3, 48, 48)[0, 0]


ULTRALYTICS = {
    "yolov8n": "classes",
    "yolo11n+nms": "suppressed",
    "yolo11n-seg": "classes",
    "yolo11n-pose": "classes",
    "yolo11n-obb": "classes with an angle",
    "yolov10n": "suppressed",
    "yolo26n-seg": "suppressed",
    "yolo26n-pose": "suppressed",
    "yolo26n-obb": "suppressed and centred with an angle",
    "rtdetr-l": "suppressed and centred",
}


@pytest.mark.parametrize("name", ULTRALYTICS)
def test_an_export_of_ultralytics(name):
    if not (python := os.environ.get("CERTDW_TEST_ULTRALYTICS")):
        pytest.skip("set CERTDW_TEST_ULTRALYTICS to a Python that has tests/servers/requirements-ultralytics.txt")
    Image.fromarray(QUERY).save("query.png")
    subprocess.run([python, Path(__file__).parent / "servers/export_ultralytics.py", name], check=True)
    found = instances_in(*answer_of(f"{name}.onnx"))[f"output0 as {ULTRALYTICS[name]}"]
    theirs = np.load(f"{name}.npz")
    places = places_in(found.table, theirs["table"])
    assert not found.left and ("masks" in theirs) == ("seg" in name)
    if "masks" in theirs:
        table = np.column_stack([found.table[places, :4], np.ones(len(places)), np.arange(len(places))])
        enlarged = torch.nn.functional.interpolate(torch.tensor(found.prototypes)[None], SIZE, mode="bilinear")[0]
        ours = _painted(Instances(table, (), found.masks[places], enlarged.numpy()))[0][1:] > 0.5
        # They cut a mask at the corners of pixels, and we at the middles. Some boxes are 20 pixels wide.
        assert (ours & theirs["masks"]).sum() > 0.85 * (ours | theirs["masks"]).sum()


@pytest.mark.parametrize("n_found", [0, 1, 4])
def test_every_instance_of_mask_r_cnn_is_read(n_found):
    from torchvision.models.detection import MaskRCNN
    from torchvision.models.detection.anchor_utils import AnchorGenerator

    torch.manual_seed(0)
    backbone = torch.nn.Conv2d(3, 8, 16, 16)
    backbone.out_channels = 8
    anchors = AnchorGenerator(((64,),), ((1.0,),))
    model = MaskRCNN(backbone, 3, 192, 192, rpn_anchor_generator=anchors, box_detections_per_img=n_found).eval()
    with torch.no_grad():
        [theirs] = model(torch.tensor(BATCH))
    found = instances_in(*answer_of(model))["0.scores"]
    assert len(found.table) == n_found and np.allclose(192 * found.table[:, :4], theirs["boxes"], atol=0.01)
    maps, numbers = _painted(found)
    for label, mask, score in zip(theirs["labels"], theirs["masks"], theirs["scores"], strict=True):
        assert (maps[numbers == label.item() + 1] >= (score * mask).numpy() - 1e-4).all()
    assert list(Masks().readings(*answer_of(model))) == ["0.scores"]


def saved(kind, **settings):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    architecture = getattr(transformers, kind)
    if "Segformer" not in kind:
        stages = ["stage2", "stage3", "stage4"] if "RT" in kind else ["stage4"]
        sizes = {"embedding_size": 8, "hidden_sizes": [8, 16, 24, 32], "depths": [1] * 4, "out_features": stages}
        settings |= {"backbone_config": transformers.ResNetConfig(**sizes), "encoder_layers": 1, "decoder_layers": 1}
    model = architecture(architecture.config_class(num_labels=3, **settings)).eval()
    model.save_pretrained("model")
    with torch.no_grad():
        return transformers, model(pixel_values=torch.tensor(BATCH))


def test_a_segformer_from_its_folder():
    transformers, answer = saved("SegformerForSemanticSegmentation", depths=[1] * 4)
    [theirs] = transformers.SegformerImageProcessor().post_process_semantic_segmentation(answer)
    assert (labels_of(Masks().readings(*answer_of("model"))["0"]) == np.asarray(theirs)).mean() > 0.99


@pytest.mark.parametrize(("family", "scores"), [("Detr", "with a spare class"), ("RTDetr", "by class")])
def test_a_detr_from_its_folder(family, scores):
    settings = {"encoder_in_channels": [16, 24, 32]} if family == "RTDetr" else {}
    transformers, answer = saved(f"{family}ForObjectDetection", num_queries=20, **settings)
    [theirs] = getattr(transformers, f"{family}ImageProcessor")().post_process_object_detection(answer, threshold=0)
    table = np.column_stack([theirs["boxes"], theirs["scores"], theirs["labels"]])
    found = instances_in(*answer_of("model"))
    assert len(found) == 4
    places_in(found[f"logits {scores} with centred boxes"].table, table[[table[:, 4].argmax()]])
