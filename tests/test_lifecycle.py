"""A data set that grows, is licensed and is found again."""

import json
import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from book import ROOT
from PIL import Image
from scipy.stats import binom
from toys import files_in, memoriser, speckled

import certdw as package
from certdw.core.replacing import exclusively
from certdw.datasets.data import Dataset, load
from certdw.method.keys import load_key, noted
from certdw.method.twins.test import interview, p_values_of_copies

pytestmark = pytest.mark.usefixtures("brief_guides")
DATA = speckled(520, side=24)


def add_images(folder, numbers, label=None):
    for i in numbers:
        path = Path(folder, label or f"kind{DATA.y_train[i]}", f"{i}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        # A class with a label of its own gets a look of its own, or a model would give it the other classes' images.
        Image.fromarray(255 - DATA.x_train[i] if label else DATA.x_train[i]).save(path)


def model_of(*folders):
    paths = [path for folder in folders for path in sorted(Path(folder).glob("*/*.png"))]
    names, labels = np.unique([path.parent.name for path in paths], return_inverse=True)
    images = np.stack([Image.open(path) for path in paths])
    return memoriser(Dataset(images, labels, images, labels, tuple(names)))


@pytest.fixture(scope="module")
def shop(tmp_path_factory, brief_guides):
    folder = tmp_path_factory.mktemp("shop")
    add_images(folder / "data", range(300))
    package.mark(folder / "data", folder / "v1", folder / "key", rehearsal=False, seed=0, exclude=["1?.png"])
    for name in ("Ada", "Bo <b>", "Cy"):
        package.mark(folder / "data", folder / name[:2], folder / "key", licensee=name)
    return folder


@pytest.fixture
def here(shop):
    shutil.copytree(shop, ".", dirs_exist_ok=True)


def verify(suspect, **options):
    return package.verify(suspect, "key", search=False, **options)


def named(result):
    return {row["name"] for row in result.licensees if row["named"]}


def test_every_image_is_marked_but_the_excluded_and_the_list_says_which(here, certdw):
    before = files_in("data")
    for release in ("v1", "Ad"):
        changed = {name for name, content in files_in(release).items() if content != before[name]}
        assert {Path(name).name for name in before.keys() - changed} == {f"{i}.png" for i in range(10, 20)}
    assert set(Path("key.changed.txt").read_text().splitlines()[1:]) == changed
    assert "matches no image" in certdw(*"mark data --out o --key k --exclude cats/*".split(), status=2)


@pytest.mark.parametrize("store_is_lost", [False, True])
def test_the_next_version_keeps_what_was_published(here, certdw, store_is_lost):
    first = package.commitment(load_key("key"))
    verify(model_of("v1"), transcript="first.json")
    add_images("data", range(300, 480))
    add_images("data", range(480, 520), "a new class")
    os.remove("data/kind0/0.png")
    os.rename("data/kind1/1.png", "data/kind1/renamed.png")
    os.rename("data/kind2/2.png", "data/kind3/2.png")
    if store_is_lost:
        shutil.rmtree("key.certdw-changes")
    assert "run mark --extend first" in certdw(*"mark data --out o --key key --licensee Ada".split(), status=2)
    made = json.loads(certdw(*"mark data --out v2 --key key --extend --json".split()))
    old, new, originals = files_in("v1"), files_in("v2"), files_in("data")
    assert all(new[name] == old[name] for name in old.keys() & new.keys())
    assert (new["kind1/renamed.png"], new["kind3/2.png"]) == (old["kind1/1.png"], old["kind2/2.png"])
    assert made["release_version"] == 2 and made["commitment"] != first
    assert sum(new[name] != originals[name] for name in new) == made["changed"] == 289 + 220

    shutil.copytree(
        "v2", "only new", ignore=lambda _, names: [n for n in names if n[:-4].isdigit() and int(n[:-4]) < 300]
    )
    for folder in ("v1", "v2", "only new"):
        result = verify(model_of(folder), transcript="second.json")
        assert result.p_value < 1e-10 and result.n_versions == 2 and not named(result), folder
    assert verify(model_of("data")).p_value > 0.01
    assert verify(model_of("v1"), commitment=first).commitment == first
    assert not package.audit("first.json", "key", first, release="v1").failed
    assert not package.audit("second.json", "key", made["commitment"], release="v2").failed
    assert package.audit("second.json", "key", first).failed == ["commitment"]


def test_a_version_may_add_nothing(here):
    os.remove("data/kind0/0.png")
    package.mark("data", "v2", "key", extend=True)
    assert files_in("v2").items() < files_in("v1").items() and verify(model_of("v2")).p_value < 1e-10


def test_a_release_is_not_marked_again(here, certdw):
    for release in ("v1", "Ad"):
        for flags in (
            "--key new.key",
            "--key key --extend",
            "--key key --licensee Di",
            "--key new.key --scheme witness",
        ):
            assert "already marked" in certdw("mark", release, "--out", "again", *flags.split(), status=2)
    add_images("v1", range(300, 320))
    assert "already marked" in certdw(*"mark v1 --out again --key key --extend".split(), status=2)
    assert len(load_key("key").versions) == 1 and not os.path.exists("again")


def test_a_leak_names_its_licensee_and_a_pool_names_both(here):
    assert named(verify(model_of("Bo"), transcript="transcript")) == {"Bo <b>"}
    outcome = package.audit("transcript", "key", package.commitment(load_key("key")), release="Bo")
    assert not outcome.failed and 'the copy of "Bo <b>"' in outcome.as_text()
    assert named(verify(model_of("Ad", "Cy"))) == {"Ada", "Cy"}
    public = verify(model_of("v1"))
    assert public.verdict == "trained-on" and not named(public) and len(public.licensees) == 3


def test_a_copy_is_the_same_when_it_is_written_again_without_the_store(here):
    shutil.rmtree("key.certdw-changes")
    package.mark("data", "again", "key", licensee=" Ada")
    assert files_in("again") == files_in("Ad") and load_key("key").licensees == ["Bo <b>", "Cy", "Ada"]


def test_innocent_licensees_are_named_no_more_often_than_the_level_allows(here):
    key = load_key("key")
    preferences = [heard.preferences for heard in interview(key, model_of("Ad", "Cy"))]
    least = []
    for shop in range(100):
        names = ["Ada", *(f"customer {n} of shop {shop}" for n in range(99))]
        found = p_values_of_copies(noted(key, copies=[{"name": name} for name in names]), preferences)
        assert found.pop("Ada") < 1e-4
        least.append(min(found.values()))
    for level in (0.5, 0.1, 0.01):
        assert binom.sf((np.array(least) <= level).sum() - 1, 100, level) > 0.001
    assert min(least) < 0.1


def test_images_in_the_wild_are_traced(here, certdw):
    Path("found").mkdir()
    for n, path in enumerate(sorted(Path("Cy").glob("*/*"))[::3]):
        Image.open(path).resize((40, 36), Image.Resampling.BICUBIC).save(f"found/{n}.jpg", quality=85)
    Path("found/notes.txt").write_text("not an image")
    traced = json.loads(certdw("trace", "found", "--key", "key", "--json"))
    assert [row["name"] for row in traced["licensees"] if row["p_value"] <= 1e-4] == ["Cy"]
    assert traced["n_images"] == 100 and traced["n_known"] > 80 and traced["verdict"] == "traced"
    assert (
        package.trace("data", "key").verdict == "not-shown"
        and "the public release" in package.trace("v1", "key").as_text()
    )


def test_a_description_has_no_secret(here, certdw):
    key = load_key("key")
    secrets = [key.secret, key.draws, key.twins.roster.origin, *(part.secret for part in key.twins.parts)]
    for text in (certdw("describe", "key"), certdw("describe", "key", "--json")):
        assert not any(secret in text for secret in secrets)
        assert all(word in text for word in ('"data"', "Bo <b>", package.commitment(key), key.record["date"], "seeded"))


def test_two_commands_on_one_key_lose_nothing(here, certdw):
    with exclusively("key"):
        assert "another certdw command" in certdw(*"mark data --out Di --key key --licensee Di".split(), status=2)
    assert len(load_key("key").licensees) == 3


@pytest.mark.parametrize("name", ["twins.key", "witness.key"])
def test_an_earlier_key_says_what_it_cannot_do(certdw, name):
    old = Path(__file__).parent / "fixtures/661d8ea"
    shutil.copy(old / name, "key")
    for flags in (["--extend"], ["--licensee", "Ada"]):
        message = certdw("mark", old / "data.npz", "--out", "out.npz", "--key", "key", *flags, status=2)
        assert "version 0.1" in message or "only a twins key" in message
    assert "commitment" in certdw("describe", "key") and (old / name).read_bytes() == Path("key").read_bytes()


def test_the_manuals_page_runs(certdw):
    add_images("photos", range(400))
    add_images("photos", range(400, 410), "portraits")
    page = (ROOT / "nbs/6_manual/03_twins_lifecycle.md").read_text(encoding="utf-8")
    said = {}
    for line in re.findall(r"(?m)^certdw (.*)$", page):
        command = shlex.split(line, comments=True)
        if "--extend" in command:
            add_images("photos", range(410, 520))
        if command[0] == "verify":
            Path("suspect.py").write_text("from test_lifecycle import model_of\nmodel = model_of('for-acme')")
            command[1] = "suspect:model"
        if command[0] == "trace":
            shutil.copytree("for-acme/kind1", command[1])
        said[command[0]] = certdw(*command)
    assert said.keys() == {"rehearse", "mark", "verify", "trace", "describe"}
    assert all("Acme" in said[name] for name in ("verify", "trace", "describe"))
    assert said["rehearse"].count("p = ") == 3 and "--psnr" in said["rehearse"]
    assert load("release-2").n_classes == 11
