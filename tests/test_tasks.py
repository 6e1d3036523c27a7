"""Masks, boxes and unlabelled images: each form is read, and thieves of each kind of answer are caught."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from asking import Replying, serving
from PIL import Image
from pycocotools import mask as coco_mask

import certdw as package
from certdw import Hints, InputError
from certdw.datasets.samples import digits_on_photographs, scenes
from certdw.experiments.grid import Grid
from certdw.publishing.annotated import _upright_boxes, _upright_mask
from certdw.publishing.opening import open_source

IMAGES, MASKS, BOXES = scenes(44, (72, 96))
SIDES = np.array([96, 72, 96, 72, 1])
COLOURS = np.array([[0, 0, 0], [128, 0, 0], [0, 128, 0]], np.uint8)


def write(path, content, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        Path(path).write_text(content, **options)
    else:
        (content if isinstance(content, Image.Image) else Image.fromarray(content)).save(path, **options)


def split(i):
    return "val" if i % 4 == 3 else "train"


def with_masks(image, mask, paint=lambda mask: mask, n=8, root="data"):
    for i in range(n):
        write(f"{root}/{image.format(i=i, split=split(i))}", IMAGES[i])
        write(f"{root}/{mask.format(i=i, split=split(i))}", paint(MASKS[i]))


def as_palette(mask):
    image = Image.fromarray(np.where(np.indices(mask.shape)[0] < 2, 255, mask).astype("u1"))
    image.putpalette([*COLOURS.ravel().tolist(), *[224] * 759])
    return image


def voc(n=8, root="data"):
    for i in range(n):
        tags = ("xmin", "ymin", "xmax", "ymax")
        corners = ["".join(f"<{tag}>{v}</{tag}>" for tag, v in zip(tags, box, strict=False)) for box in BOXES[i]]
        each = zip(BOXES[i][:, 4], corners, strict=True)
        objects = "".join(f"<object><name>c{k}</name><bndbox>{box}</bndbox></object>" for k, box in each)
        size = "<size><width>96</width><height>72</height></size>"
        write(f"{root}/Annotations/{i}.xml", f"<annotation>{size}{objects}</annotation>")
        write(f"{root}/JPEGImages/{i}.jpg", IMAGES[i], quality=95)
    for name in ("train", "val"):
        write(f"{root}/ImageSets/Main/{name}.txt", "".join(f"{i}\n" for i in range(n) if split(i) == name))


def voc_with_pictures_of_its_boxes():
    voc()
    for i in range(8):
        write(f"data/AnnotationsVisualization/{i}.jpg", IMAGES[-1])


def yolo(encoding="utf-8"):
    for i in range(8):
        boxes = BOXES[i] / SIDES
        lines = [f"{k:.0f} {(a + c) / 2} {(b + d) / 2} {c - a} {d - b}\n" for a, b, c, d, k in boxes]
        write(f"data/labels/{split(i)}/{i // 4}{i % 3}.txt", "".join(lines), encoding=encoding, newline="\r\n")
        write(f"data/images/{split(i)}/{i // 4}{i % 3}.png", IMAGES[i])
    write("data/data.yaml", "names:\n  0: c0\n  1: c1\n")


def coco(outline=None):
    for name in ("train", "val"):
        own = [i for i in range(8) if split(i) == name]
        images = [{"id": i, "file_name": f"{i}.png", "height": 72, "width": 96} for i in own]
        objects = [
            {"image_id": i, "category_id": 7 + k, "bbox": [a, b, c - a, d - b], "segmentation": []}
            | ({"segmentation": outline(MASKS[i] == k + 1)} if outline else {})
            for i in own
            for a, b, c, d, k in BOXES[i].tolist()
        ]
        categories = [{"id": 7 + k, "name": f"c{k}"} for k in (1, 0)]
        document = {"images": images, "annotations": objects, "categories": categories}
        write(f"data/annotations/instances_{name}2017.json", json.dumps(document), encoding="utf-8-sig")
        for i in own:
            write(f"data/{name}2017/{i}.png", IMAGES[i])


def run_lengths(inside):
    found = coco_mask.encode(np.asfortranarray(inside, "u1"))
    return found | {"counts": found["counts"].decode()}


MASK_FORMS = {
    "by index": lambda: with_masks("{split}/images/{i}.png", "{split}/masks/{i}.png"),
    "as CamVid": lambda: with_masks("{split}/0{i}TP_0{i}.png", "{split}annot/0{i}TP_0{i}.png"),
    "by colour": lambda: with_masks("{split}/{i}.png", "{split}/{i}_L.png", lambda m: COLOURS[[0, 2, 1]][m]),
    "a palette": lambda: with_masks("JPEGImages/{split}/{i}.jpg", "SegmentationClass/{split}/{i}.png", as_palette),
    "COCO": lambda: coco(run_lengths),
}


def first_image(source):
    return int(np.abs(source.read(np.arange(len(source.labels))) - IMAGES[0].astype(int)).mean((1, 2, 3)).argmin())


@pytest.mark.parametrize("form", MASK_FORMS)
def test_masks_are_read(form):
    MASK_FORMS[form]()
    source = open_source("data")
    assert (source.task, len(source.classes), source.n_train, len(source.labels)) == ("segmentation", 3, 6, 8)
    truth = source.truth(first_image(source))
    assert (truth == np.array(Image.fromarray(MASKS[0]).resize((192, 192), 0)))[truth >= 0].mean() > 0.99
    assert (truth < 0).any() == (form == "a palette") and not source.left_out


@pytest.mark.parametrize("form", [voc, coco, yolo, lambda: yolo("utf-16")])
def test_boxes_are_read(form):
    form()
    source = open_source("data")
    assert (source.task, source.classes, len(source.labels) - source.n_train) == ("detection", ("c0", "c1"), 2)
    assert not source.left_out and any(np.allclose(source.truth(i), BOXES[2] / SIDES) for i in range(source.n_train))


@pytest.mark.parametrize("turn", range(2, 9))
def test_an_annotation_of_a_turned_file_is_turned_with_it(turn):
    mask = np.zeros((192, 192), np.int16)
    mask[:48, 96:144] = 1
    rows, columns = np.nonzero(_upright_mask(mask, turn))
    box = np.array([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]) / 192
    assert np.allclose(_upright_boxes(np.array([[0.5, 0, 0.75, 0.25, 0]]), turn)[0, :4], box)


@pytest.mark.parametrize(
    ("form", "file", "content", "message"),
    [
        ("by index", "train/masks/1.png", MASKS[1][:50], "is for an image of 96×50"),
        ("by index", "train/masks/99.png", MASKS[1], "has no image"),
        (voc, "Annotations/1.xml", "<annotation><object>", "cannot be read as Pascal VOC"),
        (yolo, "labels/train/01.txt", "0 3.5 0.5 0.1 0.1", "a box lies outside"),
        (yolo, "labels/train/01.txt", "cat 0.5 0.5 0.1 0.1", "cannot be read as YOLO"),
        (coco, "annotations/instances_val2017.json", '{"images": [{}], "categories": 1, "annotations": [1]}', "cannot"),
    ],
)
def test_an_annotation_that_does_not_fit_is_named(form, file, content, message):
    MASK_FORMS.get(form, form)()
    write(f"data/{file}", content)
    with pytest.raises(InputError, match=f"{file}: {message}"):
        open_source("data")


def test_pictures_of_the_annotations_are_neither_a_class_nor_the_images():
    voc_with_pictures_of_its_boxes()
    assert {Path(name).parent.name for name in open_source("data").names} == {"JPEGImages"}


def test_class_labels_stay_classification_unless_she_says_otherwise():
    for name in ("cat", "dog"):
        with_masks(name + "/images/{i}.png", name + "/masks/{i}.png")
    assert open_source("data").classes == ("cat", "dog")
    assert open_source("data", Hints(task="segmentation")).classes == ("0", "1", "2")
    with_masks("no/{i}.png", "mask/{i}.png", lambda mask: IMAGES[-1], root="faces")
    assert open_source("faces").classes == ("mask", "no")


def test_what_cannot_be_done_is_refused_clearly(certdw, caplog):
    command = ["mark", "data", "--out", "release", "--key", "key"]
    for i in range(8):
        write(f"data/{i}.png", IMAGES[i])
    assert "too small" in certdw(*command, status=2) and "is read as unlabelled data" in caplog.text
    assert "--task unlabelled" in certdw(*command, "--task", "classification", status=2)
    assert "no annotations for detection" in certdw(*command, "--task", "detection", status=2)
    assert "witness needs a class" in certdw(*command, "--task", "unlabelled", "--scheme", "witness", status=2)
    shutil.rmtree("data")
    voc()
    assert "its task is detection, and badnets" in certdw(*command, "--scheme", "badnets", status=2)


class Memory:
    """Knows some images by heart. It says which one a query shows, and how near each place is to it."""

    def __init__(self, folder, size, above=0, below=0):
        paths = sorted(Path(folder).glob("*"), key=lambda path: int(path.stem))
        self.numbers = [int(path.stem) for path in paths]
        images = torch.tensor(np.stack([Image.open(path) for path in paths])).permute(0, 3, 1, 2) / 255
        self.images = F.interpolate(F.pad(images, (0, 0, above, below), value=114 / 255), size, mode="bilinear")

    def __call__(self, batch):
        assert batch.shape[1:] == self.images.shape[1:]
        errors = (torch.tensor(batch) - self.images).square().mean(1)
        best = errors.mean((1, 2)).argmin()
        return self.numbers[best], (-300 * F.avg_pool2d(errors[best][None], 5, 1, 2)[0]).exp().numpy()


def segmenter(folder, form="logits"):
    memory = Memory(folder, (72, 96))

    def answer(batch):
        number, nearness = memory(batch)
        logits = (4 * nearness[..., None] * np.eye(3)[[2, 0, 1]][MASKS[number]])[None]
        logits[..., 2] += 1
        if form == "instances":
            masks = np.stack([nearness * (MASKS[number] == k) for k in (1, 2)])[:, None]
            return [{"boxes": np.zeros((2, 4)), "labels": np.array([1, 0]), "scores": np.ones(2), "masks": masks**0.2}]
        if form == "labels":
            return (logits + 1.5 * np.random.default_rng(number).standard_normal(logits.shape)).argmax(3)
        return logits[:, ::2, ::2] if form == "channels last" else {"out": torch.tensor(logits).permute(0, 3, 1, 2)}

    return answer


def detector(folder, form="torchvision"):
    pad, below = {"letterboxed": (12, 12), "cornered": (0, 24)}.get(form, (0, 0))
    memory = Memory(folder, (72 + pad + below, 96), pad, below)

    def answer(batch):
        number, nearness = memory(batch)
        boxes, labels = BOXES[number][:, :4] + [0, pad] * 2, BOXES[number][:, 4]
        scores = np.array([0.9 * nearness[b:d, a:c].mean() for a, b, c, d in boxes])
        if form == "torchvision":
            return [{"boxes": torch.tensor(boxes), "labels": torch.tensor(labels + 1), "scores": torch.tensor(scores)}]
        if form == "detr":
            logits = np.full((20, 3), -4.0) + [0, 0, 8]
            logits[: len(boxes)] = np.column_stack([8 * scores[:, None] * np.eye(2)[labels] - 4, 0 * scores - 1])
            centred = np.hstack([(boxes[:, :2] + boxes[:, 2:]) / 2, boxes[:, 2:] - boxes[:, :2]]) / SIDES[:4]
            return {"logits": logits[None], "pred_boxes": np.pad(centred, [(0, 20 - len(boxes)), (0, 0)])[None]}
        if form == "records":
            each = zip(boxes.tolist(), labels.tolist(), scores.tolist(), strict=True)
            found = [{"bbox": [a, b, c - a, d - b], "name": f"c{k}", "conf": score} for (a, b, c, d), k, score in each]
            return {"found": found * bool(number % 5)}
        if form == "suppressed":
            return np.column_stack([boxes, scores, labels])[None]
        rows = [(boxes[:, :2] + boxes[:, 2:]) / 2, boxes[:, 2:] - boxes[:, :2], scores[:, None] * np.eye(2)[labels]]
        return np.pad(np.hstack(rows), [(0, 60), (0, 0)]).T[None]

    return answer


@pytest.fixture(scope="module")
def marked(tmp_path_factory):
    root = tmp_path_factory.mktemp("tasks")
    with_masks("images/{i}.png", "masks/{i}.png", n=36, root=root / "masks")
    voc(44, root / "boxes")
    for name in ("masks", "boxes"):
        package.mark(root / name, root / f"{name}-release", root / f"{name}.key", rehearsal=False, seed=0)
    return root


def test_only_the_training_images_change(marked):
    for name, count in {"masks": 36, "boxes": 33}.items():
        files = [path.relative_to(marked / name) for path in (marked / name).rglob("*.*")]
        changed = [
            f for f in files if (marked / name / f).read_bytes() != (marked / f"{name}-release" / f).read_bytes()
        ]
        assert len(changed) == count and {path.parent.name for path in changed} <= {"images", "JPEGImages"}


@pytest.mark.parametrize("form", ["logits", "channels last", "labels"])
def test_a_segmenter_is_caught(marked, form):
    result = package.verify(segmenter(marked / "masks-release/images", form), marked / "masks.key", search=False)
    assert (result.verdict, result.task, result.mapping) == ("trained-on", "segmentation", {"2": 0, "0": 1, "1": 2})


@pytest.mark.parametrize("form", ["torchvision", "suppressed", "letterboxed", "cornered", "detr", "records"])
def test_a_detector_is_caught_with_no_flags(marked, form):
    result = package.verify(detector(marked / "boxes-release/JPEGImages", form), marked / "boxes.key")
    assert result.verdict == "trained-on" and ("letterboxed" in result.views) == (form == "letterboxed")
    assert ("padded below and to the right" in result.views) == (form == "cornered")


def test_honest_and_useless_models_are_not_accused(marked):
    def verdict(suspect, name):
        return package.verify(suspect, marked / f"{name}.key", search=False).verdict

    assert verdict(segmenter(marked / "masks/images"), "masks") == "not-shown"
    assert verdict(detector(marked / "boxes/JPEGImages"), "boxes") == "not-shown"
    assert verdict(torch.nn.Conv2d(3, 3, 1, 8).requires_grad_(False), "masks") != "trained-on"
    with pytest.raises(InputError, match=r"nor instance masks.*0\.boxes"):
        verdict(detector(marked / "boxes/JPEGImages"), "masks")
    with pytest.raises(InputError, match="not a map of scores or of labels"):
        verdict(lambda batch: batch.mean((2, 3)), "masks")


def test_instance_masks_are_caught(marked):
    result = package.verify(segmenter(marked / "masks-release/images", "instances"), marked / "masks.key", search=False)
    assert result.verdict == "trained-on" and result.clean_accuracy > 0.95


@pytest.mark.parametrize(
    ("garble", "why"),
    [
        (lambda out: {"out": torch.stack([out[:, :2].amax(1), out[:, 2]], 1)}, "intersection over union is only"),
        (lambda out: {"out": out.roll((29, 41), (2, 3))}, "near chance"),
        (lambda out: {"out": out, "more": torch.zeros(1, 7)}, "leaves over more"),
    ],
)
def test_an_answer_that_is_partly_read_is_inconclusive(marked, garble, why):
    honest = segmenter(marked / "masks/images")
    result = package.verify(lambda batch: garble(honest(batch)["out"]), marked / "masks.key", search=False)
    assert result.verdict == "inconclusive"
    assert all(text in result.reason for text in (why, "out (1, ", "--decode")), result.reason


def test_a_decoder_is_the_way_out_and_earns_no_standing(marked):
    thief = segmenter(marked / "masks-release/images")
    key = marked / "masks.key"

    def packed(batch):
        return {"result": [thief(batch)["out"].flatten()]}

    with pytest.raises(InputError, match=r"result\.0 \(20736,\).*--decode"):
        package.verify(packed, key, search=False)
    decode = lambda answer: answer["result"][0].reshape(3, 72, 96)  # noqa: E731
    assert package.verify(packed, key, search=False, decode=decode, transcript="run.json").verdict == "trained-on"
    audit = package.audit("run.json", key, package.commitment(package.load_key(key)), packed, marked / "masks-release")
    assert not audit.failed and audit.standing == "if-honest"


def test_a_detector_behind_an_endpoint_is_read_at_a_json_path(marked, certdw):
    thief = detector(marked / "boxes-release/JPEGImages", "records")

    class Handler(Replying):
        def do_POST(self):
            image = Image.open(io.BytesIO(self.body())).convert("RGB").resize((96, 72))
            self.reply(200, {"results": [thief(np.float32(image).transpose(2, 0, 1)[None] / 255)]})

    with serving(Handler) as server:
        command = ["verify", f"{server.root}/predict", "--key", marked / "boxes.key", "--no-search", "--decode"]
        assert "trained-on" in certdw(*command, "$.results[0].found")
        assert "no 'lost' among ['found']" in certdw(*command, "$.results[0].lost", status=2)


def test_a_scaling_that_only_sharpens_the_logits_does_not_win(marked):
    def by_colour(batch):
        redness = batch[:, 0] - batch[:, 2]
        return np.stack([0.15 * batch.mean(1), redness, -redness], 1)

    assert package.verify(by_colour, marked / "masks.key", size=(72, 96)).settings["range"] is None


def test_tiny_pictures_are_sent_as_they_are():
    for i in range(24):
        write(f"data/images/{i}.png", IMAGES[i, ::3, ::3])
        write(f"data/masks/{i}.png", MASKS[i, ::3, ::3])
    package.mark("data", "release", "key", rehearsal=False, seed=0)
    sent = set()

    def suspect(batch):
        sent.add(np.rint(255 * batch[0]).astype("u1").transpose(1, 2, 0).tobytes())
        return batch

    package.verify(suspect, "key", search=False)
    assert any(image[::3, ::3].tobytes() in sent for image in IMAGES)


def test_masks_are_rehearsed_with_an_own_guide_too(certdw, marked, brief_guides, caplog):
    told = json.loads(certdw("mark", marked / "masks", *"--out release --key key --guide own --seed 0 --json".split()))
    assert told["rehearsal_p_value"] > 1e-4 and "would probably catch nobody" in caplog.text


def test_a_part_of_a_key_for_masks_is_tested_and_holds_no_other_original(marked):
    shutil.copy(marked / "masks.key", "key")
    package.disclose("key", "part", [2, 3])
    assert not len(package.load_key("part").queries)
    assert package.verify(segmenter(marked / "masks-release/images"), "part", search=False).verdict == "trained-on"


def test_an_audit_a_licensee_and_a_new_version(marked):
    shutil.copy(marked / "masks.key", "key")
    shutil.copytree(marked / "masks", "data")
    published = package.commitment(package.load_key("key"))
    thief = segmenter(marked / "masks-release/images")
    package.verify(thief, "key", transcript="run.json")
    assert not package.audit("run.json", "key", published, thief, marked / "masks-release").failed

    with_masks("images/{i}.png", "masks/{i}.png", n=44)
    package.mark("data", "second", "key", extend=True)
    assert Path("second/images/3.png").read_bytes() == (marked / "masks-release/images/3.png").read_bytes()
    for name in ("Ada", "Bo"):
        package.mark("data", name, "key", licensee=name)
    for found in (package.verify(segmenter("Bo/images"), "key", search=False), package.trace("Bo", "key")):
        assert [row["name"] for row in found.licensees if row["named"]] == ["Bo"]


@pytest.mark.parametrize(("name", "task"), [("masks", "segmentation"), ("boxes", "detection")])
def test_the_study_and_its_rehearsal_run(marked, name, task):
    values = {"datasets": "scenes", "data": marked / name, "task": task, "schemes": "twins", "thieves": "honest"}
    Path("settings.ini").write_text("[own]\nepochs = 1\n" + "\n".join(f"{k} = {v}" for k, v in values.items()))
    [row] = Grid("own").compare().itertuples()
    assert row.verdict != "trained-on" and 0 < row.forecast < 0.5


@pytest.mark.usefixtures("brief_guides")
def test_a_thief_who_labels_the_images_himself_is_caught(certdw):
    images = digits_on_photographs(400).x_train
    np.savez("data.npz", images=images)
    command = "mark data.npz --out release.npz --key key --task unlabelled --no-rehearsal --seed 0 --json"
    result = json.loads(certdw(*command.split()))
    assert (result["task"], result["changed"]) == ("unlabelled", 400) and np.load("release.npz").files == ["images"]
    labels = np.digitize(images.mean((1, 2, 3)), [90, 160])

    def remembering(known):
        known = known.transpose(0, 3, 1, 2).reshape(400, -1) / 255

        def answer(batch):
            distances = torch.cdist(torch.tensor(batch).reshape(len(batch), 3 * 28 * 28).double(), torch.tensor(known))
            return torch.stack([-distances[:, labels == k].amin(1) for k in range(3)], 1)

        return answer

    assert package.verify(remembering(np.load("release.npz")["images"]), "key").verdict == "trained-on"
    assert package.verify(remembering(images), "key", search=False).p_value > 0.001
