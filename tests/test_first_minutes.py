"""A photographer with sixty pictures in one folder marks them, sells some, and traces what she finds."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps
from sklearn.datasets import load_sample_images

import certdw as package
from certdw.twins.marking import planning, store
from certdw.twins.tracing import copies


def write_photographs(folder, numbers, quality=92):
    folder.mkdir(parents=True)
    temple = Image.fromarray(load_sample_images().images[0]).crop((0, 130, 420, 427))
    for number in numbers:
        rng = np.random.default_rng(number)
        left, top = rng.integers(40, 190), rng.integers(40, 130)
        piece = temple.rotate(rng.uniform(0, 360), Image.Resampling.BICUBIC).crop((left, top, left + 170, top + 128))
        tint = np.asarray(Image.fromarray(rng.integers(120, size=(5, 6, 3), dtype=np.uint8)).resize(piece.size))
        Image.fromarray(np.asarray(piece) // 2 + tint).save(folder / f"{number}.jpg", quality=quality)


@pytest.fixture(scope="module")
def studio(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studio")
    write_photographs(folder / "photos/weddings", range(30))
    write_photographs(folder / "photos/walks", range(30, 60))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "MOST_PAIRS", 40)
        package.mark(folder / "photos", folder / "release", folder / "key", seed=0)
    package.mark(folder / "photos/weddings", folder / "sold", folder / "key", licensee="Acme")
    (folder / "found").mkdir()
    for number in range(25):
        ImageOps.mirror(Image.open(folder / f"sold/{number}.jpg")).save(folder / f"found/post {number}.jpg", quality=75)
    shutil.copy(folder / "sold/3.jpg", folder / "found/<again>.jpg")
    return folder


def test_mark_says_in_figures_what_the_mark_is_good_for(studio, certdw):
    command = ["mark", studio / "photos/walks", "--out", "out", "--key", "key", "--json", "--seed", 0]
    told = json.loads(certdw(*command))
    assert (told["task"], told["changed"], told["pictures_to_name"]) == ("unlabelled", 30, 15)
    assert 1e-4 < told["rehearsal_p_value"] <= 1


def test_a_refusal_has_every_reason(certdw):
    write_photographs(Path("photos"), range(10), quality=4)
    message = certdw("mark", "photos", "--out", "out", "--key", "key", status=2)
    assert "needs 18 changed images" in message and "stored so coarsely" in message


def test_trace_names_the_buyer_of_one_folder_and_each_file(studio, certdw):
    told = json.loads(certdw("trace", studio / "found", "--key", studio / "key", "--json", "--report", "page.html"))
    assert [row["name"] for row in told["licensees"] if row["named"]] == ["Acme"]
    rows = {row["file"]: row["photograph"] for row in told["matches"]}
    assert rows.pop("<again>.jpg") == "weddings/3.jpg" and "post 3.jpg" in rows and len(rows) >= 22
    assert all(photograph == f"weddings/{file.removeprefix('post ')}" for file, photograph in rows.items())
    page = Path("page.html").read_text()
    assert page.count("data:image/jpeg") == 2 * len(told["matches"]) and "<again>" not in page


def test_a_large_store_is_read_only_where_it_looks_like_a_found_picture(studio, monkeypatch):
    read = set()
    get = store.Store.get
    monkeypatch.setattr(store.Store, "get", lambda self, name: read.add(name) or get(self, name))
    monkeypatch.setattr(copies, "_MOST_SCANNED", 10)
    monkeypatch.setattr(copies, "_N_SHORTLISTED", 3)
    found = package.trace(studio / "sold/7.jpg", studio / "key")
    assert [row["photograph"] for row in found.matches] == ["weddings/7.jpg"] and len(read) <= 6
