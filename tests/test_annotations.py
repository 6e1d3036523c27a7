"""Annotations as people publish them are read rightly, or refused with their cause."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageFilter
from test_tasks import COLOURS, IMAGES, MASKS, coco, run_lengths, voc, with_masks, write

from certdw import Hints, InputError
from certdw.datasets.annotations import annotated
from certdw.publishing.opening import open_source


def binary(mask):
    return np.uint8(255 * (mask > 0))


def with_a_speck(mask):
    pixels = binary(mask)
    pixels[0, 0] = 254 * np.array_equal(mask, MASKS[1])
    return pixels


def with_its_own_palette(mask):
    order = np.random.default_rng(int(mask.sum())).permutation(3)
    image = Image.fromarray(np.uint8(np.argsort(order)[mask]))
    image.putpalette(COLOURS[[0, 2, 1]][order].ravel().tolist())
    return image


@pytest.mark.parametrize(
    ("paint", "n_classes"),
    [
        (with_a_speck, 2),
        (lambda mask: Image.fromarray(binary(mask)).filter(ImageFilter.GaussianBlur(1)), 2),
        (lambda mask: np.uint8([0, 128, 255])[mask], 3),
        (lambda mask: np.uint8([[255] * 3, [0, 0, 255], [0, 255, 0]])[mask], 3),
        (with_its_own_palette, 3),
    ],
)
def test_the_values_of_masks(paint, n_classes):
    with_masks("images/{i}.png", "masks/{i}.png", paint)
    source = open_source("data")
    assert len(source.classes) == n_classes
    for i, name in enumerate(source.names):
        wanted = np.array(Image.fromarray(MASKS[int(Path(name).stem)]).resize((192, 192), 0)).clip(0, n_classes - 1)
        assert (source.truth(i) == wanted).mean() > 0.98


def test_panoptic_ids_are_no_classes():
    rng = np.random.default_rng(0)
    with_masks("images/{i}.png", "masks/{i}.png", lambda mask: rng.integers(0, 255, (3, 3), np.uint8)[mask], 20)
    with pytest.raises(InputError, match=r"masks/0\.png: its values number instances"):
        open_source("data")


def test_cities_are_no_classes():
    for folder in ("train/aachen", "train/bonn", "val/lindau"):
        name = f"{folder}/{Path(folder).name}_{{i}}"
        with_masks(f"leftImg8bit/{name}_leftImg8bit.png", f"gtFine/{name}_gtFine_labelIds.png", n=4)
    assert open_source("data").task == "segmentation"


def test_the_lists_of_pascal_voc_give_the_split_and_are_published():
    from torchvision.datasets import VOCSegmentation

    root = "VOCdevkit/VOC2012"
    voc(root=root)
    for i in range(4):
        write(f"{root}/SegmentationClass/{i}.png", MASKS[i])
    write(f"{root}/ImageSets/Segmentation/train.txt", "0\n1\n2\n")
    write(f"{root}/ImageSets/Segmentation/val.txt", "3\n")
    source = open_source(root, Hints(task="segmentation"))
    assert [source.names[i] for i in np.flatnonzero(source.test)] == ["JPEGImages/3.jpg"] and not source.left_out
    assert len(VOCSegmentation(".", image_set="train")) == source.n_train


@pytest.mark.parametrize("points", ["", " 0.4 0.5 0.6 0.5", " 0.4 0.5 2 0 0 0", " 0.4 0.5 2" * 17])
def test_yolo_boxes_beat_file_names_and_keypoints(points):
    for i in range(8):
        write(f"data/{['helmet', 'vest'][i % 2]}_{i}.png", IMAGES[i])
        write(f"data/{['helmet', 'vest'][i % 2]}_{i}.txt", f"0 0.5 0.5 0.6 0.4{points}\n")
    write("data/_darknet.labels", "worker\n")
    write("data/obj.data", "classes = 1\n")
    source = open_source("data")
    assert source.classes == ("worker",) and not source.left_out
    assert np.allclose(source.truth(0), [[0.2, 0.3, 0.8, 0.7, 0]])


def edited(change, name="instances"):
    document = json.loads(Path("data/annotations/instances_train2017.json").read_bytes())
    for one in document["annotations"]:
        change(one)
    write(f"data/annotations/{name}_train2017.json", json.dumps(document))


def test_coco_with_ids_as_text_slivers_and_stuff():
    def truths(task):
        return [open_source("data", Hints(task=task)).truth(i).tolist() for i in range(3)]

    coco(lambda inside: [[5, 5, 45, 6, 44, 35]])
    before = truths("detection"), truths("segmentation")
    edited(lambda one: one.update(image_id=str(one["image_id"]), segmentation=[[7, 7, 8, 9], *one["segmentation"]]))
    edited(lambda one: one.update(bbox=[0, 0, 9, 9], segmentation=run_lengths(MASKS[0] >= 0)), "a_stuff")
    assert (truths("detection"), truths("segmentation")) == before
    edited(lambda one: one.update(image_id="img7"))
    with pytest.raises(InputError, match="ids that no image has: img7"):
        open_source("data")


def test_run_lengths_are_no_labels():
    for i in range(8):
        write(f"data/images/{i}.png", IMAGES[i])
    write("data/train.csv", "ImageId,ClassId,EncodedPixels\n" + "".join(f"{i}.png,{i % 2},1 3\n" for i in range(8)))
    with pytest.raises(InputError, match=r"train\.csv: the column EncodedPixels holds masks"):
        open_source("data")


def test_the_folders_of_captioned_images_are_classes_only_if_she_says_so():
    for i in range(8):
        write(f"data/{['indoor', 'outdoor'][i % 2]}/{i}.png", IMAGES[i])
        write(f"data/{['indoor', 'outdoor'][i % 2]}/{i}.txt", "a photograph of some shapes")
    with pytest.raises(InputError, match="have captions"):
        open_source("data")
    assert open_source("data", Hints(task="classification")).classes == ("indoor", "outdoor")


def test_frames_of_many_videos_find_their_masks_without_comparing_folders(monkeypatch):
    monkeypatch.delattr(annotated, "SequenceMatcher")
    for video in range(60):
        write(f"data/JPEGImages/video{video}/00000.jpg", IMAGES[video % 40])
        write(f"data/Annotations/video{video}/00000.png", MASKS[video % 40])
    assert len(open_source("data", Hints(task="segmentation")).labels) == 60
