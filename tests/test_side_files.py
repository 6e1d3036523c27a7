"""What other files say about an image stays true in the release, or the owner is told."""

import base64
import csv
import hashlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
from published import Stripe, arrays, encoded, identify, images, items, rows, shard, write, write_marked
from toys import files_in

from certdw.datasets.images import read_image
from certdw.datasets.names import natural
from certdw.publishing.opening import open_source
from certdw.publishing.sources import Edits

SOME = items(train=36)
NAME = "{kind}/{kind}_{n}.png"
FOLDERS = images(SOME, NAME)


def release(files, path=""):
    out = Path("release" + Path(path).suffix)
    assert write_marked(open_source(write(files) / path), out, [Stripe(1)], 0.3).relabelled > 2
    return files_in(out)


def facts(path, content):
    md5 = base64.b64encode(hashlib.md5(content).digest()).decode()
    return [path, path.split("/")[0], str(len(content)), md5, hashlib.sha256(content).hexdigest().upper()]


def test_tables_lists_checksums_and_captions_stay_true(caplog):
    table = ",file,kind,bytes,md5,digest\r\n" + "".join(
        f'{n},"' + '","'.join(facts(*file)) + '"\r\n' for n, file in enumerate(FOLDERS.items())
    )
    files = FOLDERS | {"index.csv": table.encode()}
    sums = "".join(f"{hashlib.md5(content).hexdigest()} *./{path}\n" for path, content in sorted(files.items()))
    captions = json.dumps(
        [{"image": i.spelt(NAME), "caption": i.spelt("A {kind}, number {n}")} for i in SOME], indent=1
    )
    after = release(files | {"MD5SUMS": sums, "captions.json": captions, "all.txt": rows(SOME, "{kind}/{kind}_{n}")})

    pictures = sorted((path for path in after if path.endswith(".png")), key=natural)
    _, *lines = after["index.csv"].decode().splitlines(keepends=True)
    assert list(csv.reader(lines)) == [[str(n), *facts(path, after[path])] for n, path in enumerate(pictures)]
    assert all(re.fullmatch(r'\d+(,"[^"]+"){5}\r\n', line) for line in lines)
    listed = sorted([*pictures, "index.csv"])
    assert after["MD5SUMS"].decode() == "".join(f"{hashlib.md5(after[p]).hexdigest()} *./{p}\n" for p in listed)
    assert after["all.txt"].decode().splitlines() == [path.removesuffix(".png") for path in pictures]
    records = json.loads(after["captions.json"])
    assert [record["image"] for record in records] == pictures
    assert all(record["caption"].startswith(f"A {record['image'].split('/')[0]},") for record in records)
    assert re.search("old class.*captions.json", caplog.text) and not re.search("index.csv|MD5SUMS", caplog.text)


def test_what_cannot_be_kept_true_is_named(caplog):
    odd = {
        "truth.mat": b"MATLAB\0\1",
        "notes.xml": rows(SOME, "<a>{kind}_{n}.png</a>"),
        "by class.json": json.dumps({i.kind: [j.spelt("{kind}/{kind}_{n}") for j in SOME if j.k == i.k] for i in SOME}),
        "README.md": "download_size: 12345",
        "similar.csv": rows(SOME, NAME + ",{code}", "file,phash"),
    }
    after = release(FOLDERS | odd | {"LICENSE": "Free for all."})
    kept = {"README.md", "similar.csv", "by class.json"}
    assert all(name in caplog.text for name in kept) and after.keys() & {*odd, "LICENSE"} == kept | {"LICENSE"}


def test_masks_and_sidecars_follow_their_image():
    sidecars = {
        i.spelt("{kind}/{kind}_{n}.json"): json.dumps({"file": i.spelt("{kind}_{n}.png"), "size": len(encoded(i))})
        for i in SOME
    }
    after = release(
        images(SOME, "{kind}/images/{kind}_{n}.png") | images(SOME, "{kind}/masks/{kind}_{n}.bmp") | sidecars
    )
    for path in [path for path in after if path.endswith(".png")]:
        mask = after[path.replace("images", "masks").replace(".png", ".bmp")]
        assert mask == encoded(SOME[identify(read_image(after[path], (16, 16, 3)))[0]], ".bmp")
        told = json.loads(after[path.replace("images/", "").replace(".png", ".json")])
        assert told == {"file": Path(path).name, "size": len(after[path])}


def test_a_list_of_checksums_follows_the_masks():
    files = images(SOME, "{kind}/images/{kind}_{n}.png") | images(SOME, "{kind}/masks/{kind}_{n}.bmp")

    def sums(files):
        return "".join(f"{hashlib.sha1(files[path]).hexdigest()}  {path}\n" for path in sorted(files))

    after = release(files | {"all.sha1": sums(files)})
    assert after.pop("all.sha1").decode() == sums(after)


def test_a_column_of_noisy_labels_follows_the_class():
    noisy = "".join(i.spelt(NAME + ",{k},") + f"{9 if i.n == 0 else i.k}\n" for i in SOME)
    after = release(FOLDERS | {"labels.csv": "file,label,second vote\n" + noisy})
    assert all(
        vote in (label, "9", "second vote") for _, label, vote in csv.reader(after["labels.csv"].decode().splitlines())
    )


def test_a_row_moves_to_the_table_of_its_new_class():
    boxes = {
        SOME[12 * k].spelt("{kind}/{kind}_boxes.txt"): rows(SOME[12 * k :][:12], "{kind}_{n}.png\t{n}0")
        for k in range(3)
    }
    after = release(FOLDERS | boxes)
    listed = {f"{Path(name).parent}/{line}" for name in boxes for line in after[name].decode().splitlines()}
    pictures = [path for path in after if path.endswith(".png")]
    assert listed == {f"{path}\t{identify(read_image(after[path], (16, 16, 3)))[0]}0" for path in pictures}


def test_the_other_columns_of_parquet_stay_true():
    import pyarrow.parquet as pq

    more = {
        "coarse": lambda i: i.k == 1,
        "size": lambda i: len(encoded(i)),
        "serial": lambda i: i.n,
        "box": lambda i: [i.n, 0],
    }
    release({"a.parquet": shard(SOME, path="trees/" + NAME, **more)}, "a.parquet")
    before = pq.ParquetFile("data/a.parquet")
    after = pq.ParquetFile("release.parquet")
    assert after.schema_arrow.equals(before.schema_arrow, check_metadata=True) and after.num_row_groups == 4
    records = after.read().to_pylist()
    assert [r["label"] for r in records] == sorted(r["label"] for r in records)
    for n, record in enumerate(records):
        file = record["image"]["bytes"]
        kind = SOME[12 * record["label"]].kind
        assert (record["coarse"], record["size"], record["serial"]) == (record["label"] == 1, len(file), n)
        assert record["box"][0] == identify(read_image(file, (16, 16, 3)))[0]
        assert record["image"]["path"].startswith(f"trees/{kind}/{kind}_")


def test_other_arrays_follow_the_class_or_are_named(caplog):
    y = np.arange(36) // 12
    release({"a.npz": arrays(x=np.stack([i.pixels for i in SOME]), y=y, coarse=y == 1, age=np.arange(36))}, "a.npz")
    after = np.load("release.npz")
    assert np.array_equal(after["coarse"], after["y"] == 1) and "the array age" in caplog.text


class Noise(Stripe):
    def embed(self, images, rng):
        return super().embed(images, rng) + rng.integers(9, size=images.shape, dtype=np.uint8)


@pytest.mark.parametrize("form", ["", "a.npz"])
@pytest.mark.parametrize("relabel", [True, False])
def test_copies_stay_identical(form, relabel):
    train = SOME + SOME[::2]
    test = SOME[1::6]
    if form:
        parts = {"train": train, "test": test}
        x = {f"x_{name}": np.stack([i.pixels for i in part]) for name, part in parts.items()}
        files = {form: arrays(**x, **{f"y_{name}": [i.k for i in part] for name, part in parts.items()})}
    else:
        files = images(SOME, "train/{kind}/{n}.png") | images(SOME[::2], "train/{kind}/copy{n}.bmp")
        files |= images(test, "test/{kind}/{n}.png")
    source = open_source(write(files) / form)
    out = Path("release" + form)
    assert source.markable.sum() == 48 and len(set(source.first_copy)) == 36
    if relabel:
        written = write_marked(source, out, [Noise(1), Noise(2)], 0.5)
    else:
        firsts = np.unique(source.first_copy[source.markable]).tolist()
        written = source.write(out, Edits({i: np.full((1, 1, 3), 1 + i % 3) for i in firsts}))
    assert written.changed == (27 if relabel else 48) and len(set(open_source(out).first_copy)) == 36


def test_an_image_with_an_unlabelled_copy_is_not_markable():
    source = open_source(write(images(SOME, "{split}/{kind}/{n}.png") | images(SOME[:12], "unlabeled/{n}.png")))
    assert not source.markable[source.labels == 0].any() and source.markable.any()
