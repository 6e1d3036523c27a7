"""Each layout is read rightly, and its release is read the same way with just the marked images relabelled."""

import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from published import (
    KINDS,
    Stripe,
    arrays,
    encoded,
    identify,
    images,
    items,
    only,
    rows,
    shard,
    tarred,
    write,
    write_marked,
    zipped,
)
from toys import files_in, save_folder

from certdw.core.storage import InputError
from certdw.datasets.data import load
from certdw.datasets.listing import Hints
from certdw.method.keys import commitment, load_key
from certdw.publishing.opening import open_source
from certdw.publishing.sources import Edits

ALL = items(train=24, val=6, test=6)
TRAIN, VAL, TEST = (only(ALL, split) for split in ("train", "val", "test"))
MIXED = [ALL[n * 7 % 36] for n in range(36)]
SECRET = [item._replace(split="secret") for item in TEST]
NUMBERS = ("0", "1", "2")
FOLDERS = images(TRAIN, "{kind}/{n}.png")
FLAT = images(TRAIN, "images/{code}.png")
TREES = {0: "soft/pale/ash", 1: "birch", 2: "soft/red cedar"}


def each(pattern, content, splits=("train", "val", "test")):
    return {pattern.format(split): content(only(ALL, split)) for split in splits}


def stacked(some):
    return np.stack([item.pixels for item in some])


def labels(some):
    return np.array([item.k for item in some])


def listed_in_parquet():
    import pandas as pd

    records = [{"file_name": item.spelt("images/{code}.png"), "label": item.kind} for item in TRAIN]
    return pd.DataFrame(records).to_parquet()


def case(files, train=24, test=12, classes=KINDS, path="", **hints):
    return files, path, Hints(**hints), (classes, train, test)


LAYOUTS = {
    "wrapped folders": lambda: case(images(ALL, "v2/set/{split}/{kind}/{n}.jpg") | {"README.md": "Trees"}),
    "doubled splits": lambda: case(
        images(TRAIN + VAL, "tree_{split}/tree_{split}/{kind}/{n}.png") | images(TEST, "tree_pred/tree_pred/{n}.png"),
        test=6,
    ),
    "splits below the classes": lambda: case(images(ALL, "{kind}/{split}Set/{n}.png")),
    "only a test tree": lambda: case(FOLDERS | images(TEST, "test/{kind}/{n}.png"), test=6),
    "unlabelled test images": lambda: case(
        images(TRAIN, "train/{kind}/{n}.png") | images(TEST, "test/unknown/{n}.png"), test=0
    ),
    "an uneven tree": lambda: case({f"{i.split}/{TREES[i.k]}/{i.n}.png": encoded(i) for i in ALL}),
    "illustrations": lambda: case(images(TRAIN, "trees/{kind}/{n}.png") | images(VAL[:1], "docs/a.png"), test=0),
    "masks in each class": lambda: case(
        images(TRAIN, "{kind}/images/{kind}-{n}.png") | images(TRAIN, "{kind}/masks/{kind}-{n}.bmp"), test=0
    ),
    "masks in one folder": lambda: case(FOLDERS | images(TRAIN, "masks/{n}.bmp"), test=0),
    "masks beside images": lambda: case(FOLDERS | images(TRAIN, "{kind}/{n}_mask.bmp"), test=0),
    "a class of HEIC files": lambda: case(
        images(TRAIN[:22], "{kind}/{n}.png") | images(TRAIN[22:], "{kind}/{n}.HEIC"), test=0
    ),
    "a class of one image": lambda: case(images(TRAIN[:17], "{kind}/{n}.png"), 17, 0),
    "file names": lambda: case(images(TRAIN, "train/{kind}.{n}.png") | images(TEST, "test1/{n}.png"), test=0),
    "file names and lists": lambda: case(
        images(ALL, "images/{kind}_{n}.png") | each("lists/{}.txt", lambda some: rows(some, "images/{kind}_{n}.png"))
    ),
    "a table in each split": lambda: case(
        images(ALL, "{split}/{n}.png") | each("{}/metadata.csv", lambda s: rows(s, "{n}.png,{kind}", "file_name,label"))
    ),
    "JSON lines": lambda: case(
        images(ALL, "{split}/{n}.png")
        | each("{}/metadata.jsonl", lambda some: rows(some, '{{"file_name": "{n}.png", "label": {k}, "at": [1, 2]}}')),
        classes=NUMBERS,
    ),
    "a JSON object": lambda: case(
        FLAT | {"labels.json": json.dumps({i.spelt("{code}.png"): i.kind for i in TRAIN}, indent=2)}, test=0
    ),
    "one-hot columns": lambda: case(
        images(ALL, "{split}/{code}.png")
        | each(
            "{}/_classes.csv",
            lambda s: rows(s, "{code}.png, {hot[0]}, {hot[1]}, {hot[2]}", "filename, ash, birch, red cedar"),
        )
    ),
    "ids without extension": lambda: case(
        images(TRAIN, "train_images/{code}.png")
        | images(TEST, "test_images/{code}.png")
        | {"train.csv": rows(TRAIN, "{code},{kind}", "id,species"), "test.csv": rows(TEST, "{code}", "id")}
        | {"sample_submission.csv": rows(TEST, "{code},ash", "id,species")},
        test=0,
    ),
    "numbers as ids": lambda: case(
        images(ALL, "{split}/{n:03}.png") | each("{}.csv", lambda some: rows(some, "{k},{n}", "label,image_id")),
        classes=NUMBERS,
    ),
    "the same names in each split": lambda: case(
        {f"{i.split}/{i.n % 24}.png": encoded(i) for i in TRAIN + VAL}
        | each("{}.csv", lambda s: "file,class\n" + "".join(f"{i.n % 24}.png,{i.kind}\n" for i in s), ("train", "val")),
        test=6,
    ),
    "a split column": lambda: case(
        images(ALL, "{split}/{kind}/{n}.png")
        | {"t.csv": rows(MIXED, "{k},{split}/{kind}/{n}.png,{kind},{split}", "class index,filepaths,labels,data set")},
        path="t.csv",
    ),
    "a flag for validation": lambda: case(
        images(ALL, "{n}.png")
        | {"all.csv": "path,label,is_valid\n" + "".join(f"{i.n}.png,{i.kind},{i.n > 23}\n" for i in MIXED)}
    ),
    "paths of another machine": lambda: case(
        FLAT | {"labels.csv": rows(TRAIN, r"D:\Daten\images\{code}.png;{kind}", "Datei;Art")}, test=0
    ),
    "images in portions": lambda: case(
        {f"images_part_{i.n % 2}/{i.n}.png": encoded(i) for i in TRAIN}
        | {"metadata.csv": rows(TRAIN, "{code},{n},{kind}", "lesion,image_id,dx")},
        test=0,
    ),
    "plain lists": lambda: case(
        images(ALL, "all of them/{n}.png") | each("{}.txt", lambda some: rows(some, "all of them/{n}.png {k}")),
        classes=NUMBERS,
    ),
    "lists with fine and coarse labels": lambda: case(
        images(ALL, "{split}/{kind}/{kind}_{n}.png")
        | each(
            "{}.txt", lambda s: "".join(i.spelt("{split}/{kind}/{kind}_{n}.png, {k}, ") + f"{i.k // 2}\n" for i in s)
        )
        | images(TRAIN[::8], "icons/{kind}.bmp")
        | {"classes.csv": rows(TRAIN[::8], "{kind},{k},/icons/{kind}.bmp", "Class Name,Class ID,Icon")}
    ),
    "folders and a list": lambda: case(
        images(TRAIN, "train/n{k}/images/n{k}_{n}.png")
        | images(VAL + TEST, "{split}/images/{split}_{n}.png")
        | {f"train/n{k}/n{k}_boxes.txt": rows(TRAIN[8 * k :][:8], "n{k}_{n}.png\t0\t9") for k in range(3)}
        | {"val/val_annotations.txt": rows(VAL, "val_{n}.png\tn{k}\t0\t9")},
        test=6,
        classes=("n0", "n1", "n2"),
    ),
    "lists joined by id": lambda: case(
        images(ALL, "images/{n}.png")
        | {"images.txt": rows(ALL, "{id} {n}.png"), "image_class_labels.txt": rows(ALL, "{id} {k}")}
        | {"train_test_split.txt": "".join(f"{i.n + 1} {int(i.n < 24)}\n" for i in ALL)}
        | {"classes.txt": rows(TRAIN[::8], "{k} {kind}")}
    ),
    "tables joined by id": lambda: case(
        images(ALL, "{code}.png")
        | {"files.csv": rows(MIXED, "i{n},{code}.png", "image_id,file")}
        | each("{}.csv", lambda some: rows(some, "{kind},i{n}", "label,image_id"))
    ),
    "a test table of another name": lambda: case(
        images(ALL, "{n}.png")
        | {"train.csv": rows(TRAIN, "{n}.png,{kind}"), "test_solution.csv": rows(VAL + TEST, "{n}.png,{kind}")}
    ),
    "labels in Parquet": lambda: case(FLAT | {"metadata.parquet": listed_in_parquet()}, test=0),
    "a zip file": lambda: case({"a.zip": zipped(images(ALL, "trees/{split}/{kind}/{n}.png"))}, path="a.zip"),
    "a tar file": lambda: case(
        {"a.tgz": tarred(images(TRAIN, "./{n}.png") | {"./labels.csv": rows(TRAIN, "{n}.png,{kind}")})},
        test=0,
        path="a.tgz",
    ),
    "Parquet shards": lambda: case(
        {f"data/train-0000{i}-of-00002-{i}cafe{i}.parquet": shard(TRAIN[12 * i :][:12], KINDS[::-1]) for i in (0, 1)}
        | {"data/validation-00000-of-00001-beef.parquet": shard(VAL, KINDS[::-1])}
        | {"data/test-00000-of-00001.parquet": shard(SECRET, KINDS[::-1]), "README.md": "# Trees"},
        test=6,
    ),
    "one Parquet file": lambda: case({"a.parquet": shard(TRAIN, path=None)}, test=0, path="a.parquet"),
    "Parquet in a zip file": lambda: case({"a.zip": zipped(each("all/{}/0.parquet", shard))}, path="a.zip"),
    "arrays by split": lambda: case(
        {"a.npz": arrays(**each("{}_images", stacked), **each("{}_labels", lambda s: labels(s)[:, None]))},
        classes=NUMBERS,
        path="a.npz",
    ),
    "arrays without a split": lambda: case(
        {"a.npz": arrays(X=stacked(TRAIN), Y=np.eye(3)[labels(TRAIN)], class_names=np.array(KINDS))},
        test=0,
        path="a.npz",
    ),
    "chosen: top folders": lambda: case(
        {f"{i.kind}/{2020 + i.n % 2}/{i.n}.png": encoded(i) for i in TRAIN}, test=0, layout="top-folders"
    ),
    "chosen: columns": lambda: case(
        FLAT | {"a.csv": "f,a,b,set\n" + "".join(i.spelt("{code},{kind},") + f"{i.n % 2},A\n" for i in TRAIN)},
        test=0,
        label_column="a",
        split_column="none",
    ),
    "chosen: one fold": lambda: case(
        images(ALL, "{kind}/{n}.png")
        | {"train1.txt": rows(TRAIN, "{kind}/{n}.png"), "test1.txt": rows(VAL + TEST, "{kind}/{n}.png")}
        | {"train2.txt": rows(ALL[12:], "{kind}/{n}.png"), "test2.txt": rows(ALL[:12], "{kind}/{n}.png")},
        tables=["train1.txt", "test1.txt"],
    ),
}


def contents(source):
    """For each image by its number: its label, its original class, whether it is marked, and whether it is a test."""
    found = map(identify, source.read(np.arange(len(source.labels))))
    return {n: (source.labels[i], k, marked, source.test[i]) for i, (n, k, marked) in enumerate(found)}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_is_read_and_its_release_has_the_same_form(layout):
    files, path, hints, expected = LAYOUTS[layout]()
    source = open_source(write(files) / path, hints)
    before = contents(source)
    assert (source.classes, source.n_train, len(before) - source.n_train) == expected
    assert all(label == k and not marked for label, k, marked, _ in before.values())
    assert not expected[2] or all(test == (n >= 24) for n, (*_, test) in before.items())

    out = Path("release" + Path(path).suffix.replace(".csv", ""))
    written = write_marked(source, out, [Stripe(2), Stripe(1)], 0.25)
    release = open_source(out, hints)
    after = contents(release)
    marked = {n for n, (_, _, marked, _) in after.items() if marked}
    assert after.keys() == before.keys() and (release.classes, release.n_train) == expected[:2]
    assert len(marked) == written.changed == expected[1] // 4 and not any(before[n][3] for n in marked)
    assert sum(label != k for label, k, *_ in after.values()) == written.relabelled > 0
    assert all(label in (1, 2) if n in marked else label == k for n, (label, k, *_) in after.items())
    assert out.is_file() or files_in(out).keys().isdisjoint(["docs/a.png"])
    assert out.is_file() or len(files_in(out)) == len(files.keys() - {"docs/a.png"})
    assert out.is_dir() or out.read_bytes()[:2] == Path("data", path).read_bytes()[:2]


@pytest.mark.parametrize("layout", ["a tar file", "Parquet shards", "arrays without a split", "masks in each class"])
def test_changes_that_keep_the_labels(layout):
    files, path, *_ = LAYOUTS[layout]()
    opened = open_source(write(files) / path)
    source = pickle.loads(pickle.dumps(opened))
    out = Path("release" + Path(path).suffix)
    change = np.zeros((16, 16, 3))
    change[8:, 8:] = 30
    chosen = np.flatnonzero(source.markable)[1:]
    written = source.write(out, Edits(dict.fromkeys(chosen.tolist(), change)))
    release = open_source(out)
    assert np.array_equal(release.labels, source.labels) and (written.changed, written.relabelled) == (len(chosen), 0)
    assert [i for i, (_, _, marked, _) in enumerate(contents(release).values()) if marked] == chosen.tolist()
    assert np.array_equal(release.read(chosen[:1])[0], source.before_and_after(chosen[0], change)[1])
    assert {i: saved.psnr for i, saved in written.saved.items()} == pytest.approx(
        dict.fromkeys(chosen.tolist(), 24.6), abs=0.1
    )
    assert len(load(out).y_train) == (~release.test).sum()


def cells(*labels):
    return FLAT | {
        "labels.csv": "file,label\n" + "".join(i.spelt("{code}.png,") + f"{labels[i.n % 3]}\n" for i in TRAIN)
    }


REFUSED = {
    "train, val are read as splits.*--layout folders": lambda: images(TRAIN + VAL, "{split}/{n}.png"),
    "test may be classes or splits": lambda: FOLDERS | images(TEST, "test/{n}.png"),
    "test, train may be classes or splits.*--label-column": lambda: cells("train", "test", "train"),
    "top folders .ash.*innermost ones .2020, 2021": lambda: LAYOUTS["chosen: top folders"]()[0],
    "by test2.txt and a train image by train1.txt.*--table": lambda: LAYOUTS["chosen: one fold"]()[0],
    "the split 'A' in the column set": lambda: LAYOUTS["chosen: columns"]()[0],
    "--layout folders or --layout tables": lambda: (
        FOLDERS | {"labels.csv": "file,label\n" + "".join(f"{i.kind}/{i.n}.png,{i.n % 2}\n" for i in TRAIN)}
    ),
    "label or category; choose with --label-column": lambda: (
        FLAT | {"a.csv": "file,label,category\n" + "".join(i.spelt("{code},{k},") + f"{i.n % 2}\n" for i in TRAIN)}
    ),
    r'"ash\|elm" is several': lambda: cells("ash", "ash|elm", "oak"),
    '"ash elm" is several': lambda: cells("ash", "ash elm", "elm"),
    '"ash; elm" is several': lambda: cells("ash", "ash; elm", "elm"),
    '"1 5" is several': lambda: cells("3", "1 5", "4"),
    r'"\[0, 7\]" is several': lambda: FLAT | {"a.jsonl": rows(TRAIN, '{{"image": "{code}.png", "labels": [{k}, 7]}}')},
    r'"a\|b" is several': lambda: FLAT | {"a.csv": rows(TRAIN, "{code}.png,{hot[0]},1", "file,a,b")},
    "no image that we can read: elm/1.dcm": lambda: FOLDERS | {"elm/1.dcm": b"DICM"},
    "no image that we can read: elm": lambda: FOLDERS | {"elm/1.jpg": b"<html>"},
    "no class folders and no table": lambda: images(TRAIN, "train/IMG_{n}.png") | images(VAL, "val/DSC_{n}.png"),
    "row 3: 'n/a' must be 0 or 1": lambda: (
        FLAT | {"a.csv": rows(TRAIN, "{code},{hot[0]},{hot[1]},{hot[2]}", "id,a,b,c").replace("x940q,1", "x940q,n/a")}
    ),
    "row 3: the label is empty": lambda: cells("ash", "#N/A", "elm"),
    "a.json: not a JSON file": lambda: FLAT | {"a.json": '{"x0q.png": ash}'},
    "--layout names or --layout tables": lambda: (
        images(TRAIN, "{kind}_{n}.png") | {"a.csv": "".join(f"{i.kind}_{i.n}.png,{i.n % 2}\n" for i in TRAIN)}
    ),
    "as in ash/patient_0, ash/patient_1": lambda: images(TRAIN, "{kind}/patient_{n}/scan.png"),
    "only a.zip": lambda: {"a.zip": zipped(FOLDERS)},
    "several data sets, in big, small": lambda: {f"{size}/train.parquet": shard(TRAIN) for size in ("big", "small")},
    "row 2: 0.png may be any of": lambda: (
        {f"{folder}/{n}.png": encoded(ALL[n]) for folder in ("part1", "part2") for n in (0, 1)}
        | {"labels.csv": "file,label\n0.png,ash\npart1/1.png,elm\n"}
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_data_without_one_reading_is_refused(message):
    with pytest.raises(InputError, match=f"^data.*({message})"):
        open_source(write(REFUSED[message]()))


@pytest.mark.parametrize(
    "classes, hints",
    [
        (("bullet_train", "test_tube", "truck"), Hints()),
        (("drawings", "images", "photos"), Hints()),
        (("mask", "no_mask", "with_mask"), Hints()),
        (("gloves", "gowns", "masks"), Hints()),
        (("test", "train", "val"), Hints("folders")),
    ],
)
def test_classes_with_suggestive_names(classes, hints):
    source = open_source(write({f"{classes[i.k]}/{i.n % 8}.png": encoded(i) for i in TRAIN}), hints)
    assert source.classes == classes and source.n_train == 24


def test_a_class_called_train_and_a_folder_without_images_are_named(caplog):
    open_source(write({f"{('bus', 'car', 'train')[i.k]}/{i.n}.png": encoded(i) for i in TRAIN} | {"van/1.xyz": "?"}))
    assert "named like a split: train" in caplog.text and "holds no images: van/" in caplog.text


def test_the_command_says_what_it_understood(certdw, caplog):
    save_folder("data/train", n=400, n_classes=10, side=16)
    write(images(TEST, "predict/{n}.png") | {"LICENSE": "free"})
    command = "mark", "data", "--out", "release", "--key", "k", "--json", "--seed", 0, "--scheme", "witness"
    foreseen = json.loads(certdw(*command, "--dry-run"))
    assert os.listdir() == ["data"] and foreseen["commitment"] is None
    assert all(
        text in caplog.text for text in ("10: kind0, kind1", "400 images", "6 (images without a label)", "LICENSE")
    )

    planned = json.loads(certdw(*command, "--plan"))
    assert planned["digest"] == commitment(load_key("k")) and not Path("release").exists()
    done = json.loads(certdw(*command, "--challenge", "round 7"))
    assert (done["train"], done["test"], done["changed"]) == (400, 0, foreseen["changed"])
    assert done["commitment"] == commitment(load_key("k")) and done["classes"] == list(load_key("k").classes)
    assert done["relabelled"] == len(files_in("release").keys() - files_in("data").keys())


def test_releases_load_with_torchvision_and_hugging_face(monkeypatch):
    from torchvision.datasets import ImageFolder

    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    datasets = pytest.importorskip("datasets")

    def released(layout):
        files, path, *_ = LAYOUTS[layout]()
        out = Path(layout.replace(" ", "-") + Path(path).suffix)
        write_marked(open_source(write(files, layout) / path), out, [Stripe(1)], 0.25)
        return out

    def check(pairs):
        found = [(identify(np.asarray(image)), name) for image, name in pairs]
        assert len(found) == 24 and sum(marked for (_, _, marked), _ in found) == 6
        assert all(name == KINDS[1 if marked else k] for (_, k, marked), name in found)

    zipfile.ZipFile(released("a zip file")).extractall()
    folder = ImageFolder("trees/train")
    check((image, folder.classes[label]) for image, label in folder)
    train = datasets.load_dataset("imagefolder", data_dir=released("a table in each split"), cache_dir="hub")["train"]
    check((row["image"], row["label"]) for row in train)
    train = datasets.load_dataset(str(released("Parquet shards")), cache_dir="hub")["train"]
    check((row["image"], train.features["label"].int2str(row["label"])) for row in train)
