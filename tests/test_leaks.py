"""Nothing private reaches a release, a report or the network."""

import io
import json
import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from asking import Replying, quick_key, serving
from book import ROOT
from PIL import Image
from scipy.ndimage import gaussian_filter
from toys import files_in, function, save_folder, save_npz, speckled, toy_data

from certdw.asking.transport import Connection
from certdw.core.storage import InputError
from certdw.datasets.data import as_batch
from certdw.evidence.page import as_html
from certdw.method.keys import load_key, save_key
from certdw.protect import api
from certdw.protect.report import as_text

pytestmark = pytest.mark.usefixtures("brief_guides")
MARK = "mark data --out release --key key --scheme witness --json".split()


def test_a_release_has_only_what_belongs_and_the_rest_is_listed(certdw, marked, key):
    save_folder("data", side=16)
    ours = ["README.md", "LICENSE", "classes.txt", "kind0/1.txt"]
    others = ["notes.txt", "secret.json", "kind0/2.png.bak", "kind0/3.cr2", "kind0/4.npy", "originals.npz"]
    for name in ours + others:
        Path("data", name).write_text("some text")
    with tarfile.open("data/backup.tar.gz", "w:gz") as backup:
        backup.add("data/kind1")
    Path("data/old.key.certdw-changes").mkdir()
    Path("data/old.key.certdw-changes/secret.json").write_text("{}")
    for name in ("overview.png", "kind2/old.key.sheet.png"):
        shutil.copy(marked / "key.sheet.png", f"data/{name}")
    api.verify(function(), key, certify=False, search=False, transcript="data/labels.json")
    shutil.copy(marked / "key", "data/metadata")

    result = json.loads(certdw(*MARK))
    assert files_in("release").keys() >= {*ours[:3]}
    assert sorted(Path(name).suffix for name in files_in("release")) == ["", ".md", *[".png"] * 400, ".txt", ".txt"]
    assert sorted(result["left_out"]) == sorted([*others, "backup.tar.gz", "overview.png", "labels.json", "metadata"])

    certdw(*MARK[:2], "--out", "more", "--key", "key2", *MARK[6:], "--include", "notes.*", "--include", "meta*")
    assert Path("more/notes.txt").exists() and not Path("more/metadata").exists()


def pictures(n=150):
    images = gaussian_filter(np.random.default_rng(0).standard_normal((n, 48, 48, 3)), (0, 4, 4, 0))
    return [Image.fromarray((128 + 40 * image / images.std()).clip(0, 255).astype("u1")) for image in images]


@pytest.mark.parametrize("scheme", ["twins", "witness"])
def test_no_copy_of_a_marked_image_stays_unmarked(scheme):
    copies = {}
    for i, picture in enumerate(pictures(300)):
        path = Path(f"data/{'train' if i < 270 else 'val'}/kind{i % 2}/{i}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        picture.save(path)
        if i < 90:
            copy = Path("data", ["test/{}.bmp", "test/{}.jpg", "val/kind0/small{}.png"][i % 3].format(1000 + i))
            copy.parent.mkdir(parents=True, exist_ok=True)
            picture.resize((24, 24) if i % 3 == 2 else (48, 48)).save(copy, quality=90)
            copies[path.relative_to("data").as_posix()] = copy
    api.mark("data", "release", "key", scheme=scheme, rate=0.3, rehearsal=False, level=0.01)
    before, after = files_in("data"), files_in("release")
    assert all(after.get(path) == before[path] for path in copies)
    assert sum(after.get(path) != content for path, content in before.items()) == 81


def test_data_that_is_all_copies_is_refused_by_a_scheme_that_relabels():
    data = toy_data()
    save_npz("data.npz", x_train=data.x_train[np.arange(1000) % 10], y_train=data.y_train)
    with pytest.raises(InputError, match="remove the copies"):
        api.mark("data.npz", "release.npz", "key", scheme="witness")


def test_an_npz_does_not_take_a_backup_along(caplog):
    data = speckled()
    save_npz("data.npz", data, x_before=data.x_train.astype("f4"), ids=np.arange(400))
    api.mark("data.npz", "release.npz", "key", rehearsal=False)
    assert sorted(np.load("release.npz")) == ["ids", "x_test", "x_train", "y_test", "y_train"]
    assert "left out" in caplog.text and "x_before" in caplog.text


@pytest.mark.parametrize("order", ["by class", "in turns"])
def test_the_order_of_an_npz_does_not_give_relabelled_images_away(order):
    data = toy_data()
    rows = np.argsort(data.y_train, kind="stable") if order == "by class" else np.arange(1000)
    x, y = data.x_train[rows], data.y_train[rows]
    save_npz("data.npz", x_train=x, y_train=y, coarse=y // 2, names=np.array([f"{k}_{i}" for i, k in enumerate(y)]))
    api.mark("data.npz", "release.npz", "key", scheme="witness")
    after = np.load("release.npz")
    assert (after["y_train"] == y).mean() < 0.2 and np.array_equal(after["coarse"], after["y_train"] // 2)
    labels = {image.tobytes(): label for image, label in zip(x, y, strict=True)}
    kept = [
        labels.get(image.tobytes()) == label for image, label in zip(after["x_train"], after["y_train"], strict=True)
    ]
    assert sum(kept) == 920 and "names" not in after


def plant(mode):
    folder = Path("key.certdw-changes")
    folder.mkdir()
    (folder / "secret.json").write_text(json.dumps({"version": 1, "secret": "ab" * 32}))
    folder.chmod(mode)
    return folder


@pytest.mark.parametrize("fault", ["open to others", "another owner", "a link"])
def test_a_planted_work_folder_is_refused(marked, monkeypatch, fault):
    folder = plant(0o755 if fault == "open to others" else 0o700)
    if fault == "another owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    if fault == "a link":
        folder.symlink_to(folder.rename("elsewhere"))
    with pytest.raises(InputError, match="key.certdw-changes: not a private folder of yours"):
        api.mark(marked / "data.npz", "release.npz", "key")


def test_no_work_folder_sets_the_secret(marked):
    plant(0o700)
    api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False)
    assert load_key("key").secret != "ab" * 32 and not load_key("key").seeded


def test_a_key_knows_that_it_was_seeded_and_every_result_says_so(key):
    save_key(key, "key")
    result = api.verify(function(key), "key", certify=False, search=False)
    assert result.as_dict()["seeded"] and all("made from a seed" in show(result) for show in (as_text, as_html))
    assert load_key(ROOT / "tests/fixtures/6948741/witness.key").seeded


def test_the_tutorial_shows_no_seed():
    assert "seed=" not in (ROOT / "nbs/1_start/02_tutorial.ipynb").read_text(encoding="utf-8")


class Echoing(Replying):
    def do_POST(self):
        image = self.body()
        if self.server.broken:
            return self.reply(404, f"Cannot POST {self.path}".encode())
        self.reply(
            200, {"label": int(function(quick_key())(as_batch(np.array(Image.open(io.BytesIO(image)))[None]))[0])}
        )


def test_no_part_of_an_address_that_may_be_a_token_is_shown(certdw, caplog):
    save_key(quick_key(), "key")
    with serving(Echoing, broken=True) as server:
        address = server.root.replace("//", "//me:SECRET1@") + "/api/SECRETtwo/predict?key=SECRET3"
        command = ["verify", address, "--key", "key", "--no-certificate", "--no-search"]
        said = certdw(*command, status=2)
        server.broken = False
        said += certdw(*command, "--json", "--report", "report.html", "--transcript", "transcript")
    said += caplog.text + Path("report.html").read_text(encoding="utf-8") + Path("transcript").read_text()
    assert "Cannot POST /api/…/predict" in said and "trained-on" in said and "SECRET" not in said


def test_a_token_does_not_leave_the_machine_in_the_clear(monkeypatch):
    """Making a connection sends nothing."""
    monkeypatch.setenv("no_proxy", "*")
    Connection("http://example.invalid/predict", 1, 0)
    with pytest.raises(InputError, match="not sent over plain HTTP"):
        Connection("http://me:password@example.invalid/predict", 1, 0)
    monkeypatch.setenv("CERTDW_TOKEN", "sesame")
    with pytest.raises(InputError, match="not sent over plain HTTP"):
        Connection("http://example.invalid/predict", 1, 0)
    for address in ("https://example.invalid/", "http://localhost/", "http://127.0.0.2/", "http://[::1]/"):
        assert Connection(address, 1, 0).token
    monkeypatch.setenv("CERTDW_PLAIN_HTTP_HOST", "example.invalid")
    assert Connection("http://example.invalid/predict", 1, 0).token
