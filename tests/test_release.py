import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from toys import files_in, save_folder, save_npz, toy_data

from certdw.datasets.catalogs import read_catalog
from certdw.datasets.data import load
from certdw.method.keys import commitment, load_key
from certdw.protect import api


def changes(original="data", release="release"):
    """The release's files whose bytes are new, after checking that all others are where they were."""
    before, after = files_in(original), files_in(release)
    new = {path for path, content in after.items() if content not in set(before.values())}
    assert len(after) == len(before) and all(before[path] == after[path] for path in after.keys() - new)
    return new


def test_a_folder_keeps_its_names_bytes_and_one_time(certdw):
    paths = save_folder("data", "{label}/фото {i}.PNG")
    before = files_in("data")
    out = certdw("mark", "data", "--out", "release", "--key", "owner.key", "--seed", 0, "--scheme", "witness")
    key, new = load_key("owner.key"), changes()
    assert files_in("data") == before and commitment(key) in out and os.stat("owner.key").st_mode & 0o777 == 0o600
    assert len(new) == 32 and {Path(path).parent.name for path in new} == {key.classes[m.target] for m in key.marks}
    assert sorted(map(os.path.basename, files_in("release"))) == sorted(map(os.path.basename, paths))
    assert len({path.stat().st_mtime for path in Path("release").rglob("*.PNG")}) == 1
    assert sorted(os.listdir()) == ["data", "owner.key", "owner.key.changed.txt", "release"]


def test_queries_are_in_no_training_set_without_a_test_split():
    save_folder("data", n=1000, side=8)
    api.mark("data", "release", "owner.key", scheme="hardened", seed=0)
    key, original = load_key("owner.key"), load("data")
    trained_on = np.concatenate([load("release").x_train, original.x_train, original.x_test[key.reserved]])
    assert not {image.tobytes() for image in key.queries} & {image.tobytes() for image in trained_on}


@pytest.mark.parametrize(
    "name, pattern", [("{label}/{j:03}.png", r"(kind\d)/\d{3}"), ("{label}/{label}_{j}.jpg", r"(kind\d)/\1_\d+")]
)
def test_a_moved_file_is_named_like_its_new_neighbours(name, pattern):
    save_folder("data", name)
    api.mark("data", "release", "owner.key", seed=0, scheme="witness")
    assert len(changes()) == 32 and all(re.fullmatch(pattern + name[-4:], path) for path in files_in("release"))


@pytest.mark.parametrize("test", ["test", "val"])
def test_the_test_tree_is_untouched(test):
    save_folder("data", "Train/{label}/{i}.png")
    save_folder("data", test + "/{label}/{i}.png", n=50)
    api.mark("data", "release", "owner.key", seed=0, scheme="witness")
    assert all(path.startswith("Train/") for path in changes()) and len(load_key("owner.key").queries) == 50


def test_a_class_called_train_is_a_class():
    save_folder("data", n=40, n_classes=2)
    os.rename("data/kind0", "data/train")
    assert read_catalog("data").classes == ("kind1", "train")


def test_stray_hidden_and_unreadable_files(caplog, key_file):
    save_folder("data")
    for path in ("README.md", "kind0/notes.txt", "kind1/broken.jpg", ".git/config", "kind2/._1.png", "kind2/.DS_Store"):
        Path("data", path).parent.mkdir(exist_ok=True)
        Path("data", path).write_text("not an image")
    key_file.rename("data/old-key.bin")
    Path("data/kind3/cut.png").write_bytes(Path("data/kind0/0.png").read_bytes()[:200])
    api.mark("data", "release", "new.key", seed=0, scheme="witness")
    others = {path for path in files_in("release") if not re.fullmatch(r"kind\d/\d+\.png", path)}
    assert others == {"README.md", "kind1/broken.jpg", "kind3/cut.png"}
    assert all(
        name in caplog.text for name in ("broken.jpg: unreadable", "cut.png: unreadable", "old-key.bin", "notes.txt")
    )


def test_mixed_sizes_and_grey_files_among_colour_ones():
    for i, path in enumerate(save_folder("data")):
        image = Image.open(Path("data", path)).resize((40 + i % 50, 90 - i % 40), Image.NEAREST)
        image.convert("L" if i % 5 == 0 else "RGB").save(Path("data", path))
    api.mark("data", "release", "owner.key", seed=0, scheme="witness")
    for path in changes():
        after, before = Image.open(Path("release", path)), Image.open(next(Path("data").rglob(Path(path).name)))
        assert after.size == before.size and after.mode == before.mode == "RGB"


def test_a_mark_that_does_not_survive_is_refused(certdw):
    rng = np.random.default_rng(0)
    for path in save_folder("data", "{label}/{i}.jpg"):
        Image.fromarray(rng.integers(256, size=(32, 32, 3), dtype=np.uint8)).save(Path("data", path), quality=5)
    assert "survives" in certdw(
        "mark", "data", "--out", "release", "--key", "k", "--scheme", "blended-noise", "--trigger-norm", 0.1, status=2
    )
    assert os.listdir() == ["data"]


def test_an_npz_keeps_its_arrays_shapes_and_label_values():
    data = toy_data()
    labels = {"y_train": (10 * data.y_train[:, None] + 5).astype(np.uint8), "y_test": 10 * data.y_test + 5}
    save_npz("data.npz", x_train=data.x_train[..., 0], x_test=data.x_test[..., 0], extra=np.arange(3), **labels)
    api.mark("data.npz", "release.npz", "owner.key", seed=0, scheme="witness")
    before, after = np.load("data.npz"), np.load("release.npz")
    assert all((after[name].dtype, after[name].shape) == (before[name].dtype, before[name].shape) for name in before)
    originals = {image.tobytes() for image in before["x_train"]}
    changed = np.array([image.tobytes() not in originals for image in after["x_train"]])
    assert changed.sum() == 80 and set(after["y_train"][changed, 0]) == {
        10 * m.target + 5 for m in load_key("owner.key").marks
    }


def test_marking_does_not_import_torch():
    save_folder("data", side=16)
    script = (
        "import sys, certdw; certdw.mark('data', 'release', 'k', scheme='witness'); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
