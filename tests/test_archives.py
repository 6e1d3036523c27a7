"""Archives, tables and images come from strangers: any bytes give a reading or a clear refusal."""

import csv
import gc
import io
import json
import os
import stat
import tarfile
import tempfile
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from published import Stripe, arrays, encoded, images, items, rows, shard, tarred, write, write_marked, zipped
from toys import files_in

from certdw.core.storage import InputError
from certdw.formats import archives
from certdw.formats.sheets import parse_sheet
from certdw.publishing.opening import open_source
from certdw.publishing.sources import Edits

SOME = items(train=12)
FOLDERS = images(SOME, "{kind}/{n}.png")


@pytest.fixture(autouse=True)
def own_scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))


def zip_with_link(target):
    file = io.BytesIO(zipped(FOLDERS))
    link = zipfile.ZipInfo("ash/link.png")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr(link, target)
    return file.getvalue()


UNSAFE = {
    "up.zip": (lambda: zipped({"../../private.png": "x"}), "leads out"),
    "windows.zip": (lambda: zipped({"a\\..\\..\\..\\private.png": "x"}), "leads out"),
    "absolute.tar": (lambda: tarred({os.path.abspath("private.png"): "x"}, "w"), "leads out"),
    "link.zip": (lambda: zip_with_link("../../../private.png"), "no file in the archive"),
    "link.tgz": (
        lambda: tarred({"a.png": (tarfile.SYMTYPE, os.path.abspath("private.png"))}),
        "no file in the archive",
    ),
    "hard.tgz": (lambda: tarred({"a.png": (tarfile.LNKTYPE, "../../private.png")}), "no file in the archive"),
    "through.tgz": (lambda: tarred({"a": (tarfile.SYMTYPE, "../.."), "a/private.png": "x"}), "no file in the archive"),
    "pipe.tgz": (lambda: tarred({"a.png": (tarfile.FIFOTYPE, "")}), "device or a pipe"),
    "twice.zip": (lambda: zipped({"a.png": "x", "./a.png": "y"}), "a.png twice"),
    "table.zip": (lambda: zipped({"labels.csv": "file,label\n../../private.png,a\n"}), "no such file"),
    "cut.zip": (lambda: zipped(FOLDERS)[:-30], "damaged"),
    "cut.tar": (lambda: tarred(FOLDERS, "w")[: 10 * 1024], "damaged"),
    "header.tgz": (lambda: tarred({"a" * 2**21: "x"}), "limit of 1 MiB"),
}


@pytest.mark.parametrize("name", UNSAFE)
def test_an_unsafe_archive_is_refused_and_leaves_nothing(name):
    content, message = UNSAFE[name]
    write({name: content(), "private.png": encoded(SOME[0])}, ".")
    with pytest.raises(InputError, match=f"^{name}.*{message}"):
        open_source(name)
    gc.collect()
    assert Path("private.png").read_bytes() == encoded(SOME[0]) and not os.listdir("scratch")


def test_a_link_within_an_archive_becomes_a_copy():
    write({"a.zip": zip_with_link("0.png")}, ".")
    source = open_source("a.zip")
    source.write(Path("b.zip"), Edits({}))
    release = zipfile.ZipFile("b.zip")
    assert release.read("ash/link.png") == FOLDERS["ash/0.png"] and source.first_copy[4] == 0
    assert not any(stat.S_ISLNK(member.external_attr >> 16) for member in release.infolist())


@pytest.mark.parametrize("name, pack", [("a.zip", zipped), ("a.tgz", tarred), ("a.parquet", None)])
def test_limits_of_size_and_count(monkeypatch, name, pack):
    write({name: pack(FOLDERS | {"zeros": bytes(10**6)}) if pack else shard(SOME, note=lambda i: "0" * 10**6)}, ".")
    monkeypatch.setattr(archives, "SMALL_BYTES", 10**5)
    with pytest.raises(InputError, match=f"^{name}: unpacks to more than the limit"):
        open_source(name)
    monkeypatch.setattr(archives, "MAX_FILES", 5)
    with pytest.raises(InputError, match=f"^{name}: holds more than the limit of 5 files"):
        open_source(name)


seeded = settings(
    max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
EDITS = st.lists(
    st.tuples(
        st.integers(0, 10**6),
        st.integers(0, 8),
        st.binary(max_size=4) | st.sampled_from(b'\n , " { [ ] . / -1'.split(b" ")),
    ),
    min_size=1,
    max_size=3,
)
FLAT = images(SOME, "{n}.png")
SAMPLES = {
    "a.zip": lambda: zipped(FOLDERS),
    "a.tar": lambda: tarred(FOLDERS, "w"),
    "a.parquet": lambda: shard(SOME),
    "a.npz": lambda: arrays(x=np.stack([item.pixels for item in SOME]), y=np.arange(12) % 2),
    "labels.csv": lambda: rows(SOME, '{id},"{n}.png",{kind},train', "id,file,label,split").encode(),
    "labels.txt": lambda: rows(SOME, "{n} {k}").encode(),
    "labels.jsonl": lambda: rows(SOME, '{{"file": "{n}.png", "label": [{k}]}}').encode(),
    **{f"ash/9{suffix}": lambda s=suffix: encoded(SOME[9], s) for suffix in (".jpg", ".png", ".gif", ".tif", ".webp")},
}


def damaged(content, edits):
    for place, length, new in edits:
        place %= len(content) + 1
        content = content[:place] + new + content[place + min(length, len(new) + length % 2) :]
    return content


@pytest.mark.parametrize("name", SAMPLES)
@seeded
@given(edits=EDITS)
def test_damaged_bytes_give_a_release_or_a_refusal(name, edits):
    here = Path(tempfile.mkdtemp(dir="."))
    beside = FLAT if name.startswith("labels") else FOLDERS if "/" in name else {}
    data = write(beside | {name: damaged(SAMPLES[name](), edits)}, here / "data")
    try:
        source = open_source(data if beside else data / name)
        if "/" in name:
            source.write(here / "out", Edits(dict.fromkeys(np.flatnonzero(source.markable)[:3], np.ones((2, 2, 3)))))
        else:
            write_marked(source, here / "out", [Stripe(0)], 0.2)
    except InputError as error:
        assert str(error).startswith(str(data))
    else:
        assert len(source.classes) > 1 and (here / "out").exists()


CELLS = st.lists(st.tuples(*[st.text('a1 ,;	"é{', min_size=1, max_size=5)] * 2), min_size=1, max_size=4)


def as_csv(cells, end):
    file = io.StringIO()
    csv.writer(file, lineterminator=end, quoting=csv.QUOTE_ALL).writerows([("file", "label"), *cells])
    return file.getvalue()


SPELLINGS = {
    "a.csv": as_csv,
    "a.json": lambda cells, end: json.dumps([{"file": a, "label": b} for a, b in cells], indent=1).replace("\n", end),
    "a.jsonl": lambda cells, end: "".join(json.dumps({"file": a, "label": b}) + end for a, b in cells),
}


@pytest.mark.parametrize("name", SPELLINGS)
@seeded
@given(cells=CELLS, end=st.sampled_from(["\n", "\r\n"]))
def test_a_sheet_has_its_cells_and_is_written_back_as_it_was_read(name, cells, end):
    text = SPELLINGS[name](cells, end)
    sheet = parse_sheet(name, text, "utf-8", lambda cell: cell in [first for first, _ in cells])
    assert [tuple(row) for row in sheet.rows[-len(cells) :]] == cells
    assert sheet.encode(sheet.lines).decode() == text


FOLDER_NAMES = st.sampled_from("train test val_set images masks a b docs 0 part1 é".split())
PATHS = st.tuples(st.lists(FOLDER_NAMES, max_size=3), st.sampled_from(["{}.png", "a_{}.png", "{}_mask.png", "{}.txt"]))


def test_any_tree_gives_a_release_with_every_image_or_a_refusal():
    outcomes = Counter()

    @settings(seeded, max_examples=150)
    @given(places=st.lists(PATHS, min_size=2, max_size=4))
    def check(places):
        here = Path(tempfile.mkdtemp(dir="."))
        files = {
            "/".join([*folders, name.format(item.n // len(places))]): encoded(item)
            for item, (folders, name) in zip(items(train=20), places * 10, strict=False)
        }
        try:
            source = open_source(write(files, here / "data"))
            source.write(here / "out", Edits({}))
        except InputError as error:
            outcomes["refused"] += 1
            assert str(error).startswith(str(here / "data")) and not (here / "out").exists()
        else:
            outcomes["released"] += 1
            assert files_in(here / "out") == {path: files[path] for path in files.keys() - set(source.left_out)}

    check()
    assert outcomes["released"] >= 5 and outcomes["refused"] >= 5
