"""A data set that grows, is licensed and is found again."""

import json
import os
import re
import shlex
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from book import ROOT
from PIL import Image
from scipy.stats import binom
from sklearn.datasets import load_sample_images
from toys import files_in, memoriser, speckled

import certdw as package
from certdw.core.replacing import exclusively
from certdw.core.storage import content_hash
from certdw.datasets.data import Dataset, load
from certdw.method.keys import as_planned, completed, load_key, noted, save_key
from certdw.schemes import twins as scheme
from certdw.twins.marking import planning
from certdw.twins.marking.restoring import name_at
from certdw.twins.testing.claims import claims
from certdw.twins.testing.results import measure_versions
from certdw.twins.testing.sign_flips import p_values

pytestmark = pytest.mark.usefixtures("brief_guides")
DATA = speckled(520, side=24)


def add_images(folder, numbers, label=None):
    for i in numbers:
        path = Path(folder, label or f"kind{DATA.y_train[i]}", f"{i}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(DATA.x_train[i]).save(path)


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
    for folder in ("v2",) if store_is_lost else ("v1", "v2", "only new"):
        result = verify(model_of(folder), transcript="second.json")
        assert result.p_value < 1e-10 and result.n_versions == 2 and not named(result), folder
    assert verify(model_of("data")).p_value > 0.01
    assert verify(model_of("v1"), commitment=first).commitment == first
    assert not package.audit("first.json", "key", first, release="v1").failed
    assert not package.audit("second.json", "key", made["commitment"], release="v2").failed
    assert package.audit("second.json", "key", first).failed == ["commitment"]


def move(names, split):
    for path in sorted(Path("data").glob("*/*.png")):
        Path("split", split if path.name in names else "train", path.parent.name).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, Path("split", split if path.name in names else "train", *path.parts[1:]))


@pytest.mark.parametrize(("copy", "step"), [("v1", {"extend": True}), ("Ad", {"licensee": "Ada"})])
def test_a_published_image_stays_the_same_twin_whatever_its_split_and_the_flags(here, caplog, copy, step):
    move({f"{i}.png" for i in range(0, 300, 7)}, "val")
    package.mark("split", "again", "key", exclude=["2?.png"], **step)
    assert {name.partition("/")[2]: file for name, file in files_in("again").items()} == files_in(copy)
    assert "stay marked as they were published" in caplog.text


@pytest.mark.parametrize("slip", ["lost its label", "saved again beside it", "saved again in its place"])
def test_an_original_that_comes_back_in_another_guise_is_refused(here, certdw, slip):
    Image.fromarray(load_sample_images().images[0]).resize((24, 24)).save("data/kind0/temple.png")
    package.mark("data", "with the temple", "key", extend=True)
    move({f"{i}.png" for i in range(10, 20)}, "val")
    original = Path("split/train/kind0/temple.png")
    if slip == "lost its label":
        Path("split/test").mkdir()
        shutil.copy(original, "split/test/unknown.png")
    else:
        Image.open(original).save("split/val/kind0/unknown.jpg", quality=95)
    if slip != "saved again beside it":
        original.unlink()
    message = certdw(*"mark split --out v2 --key key --extend".split(), status=2)
    assert "unknown." in message and "an unmarked picture of a marked image" in message
    assert not Path("v2").exists() and len(load_key("key").versions) == 2


def test_an_image_that_went_out_unmarked_is_never_marked(here, certdw):
    move(set(), "val")
    add_images("split", range(300, 305), "test")
    assert "does not know" in certdw(*"mark split --out o --key key --licensee Ada".split(), status=2)
    package.mark("split", "v2", "key", extend=True)
    for path in Path("split/test").iterdir():
        path.rename(f"split/train/kind0/{path.name}")
    package.mark("split", "v3", "key", extend=True)
    assert files_in("v3/train/kind0").items() >= files_in("v2/test").items() != set()


@pytest.mark.parametrize("flag", ["--level 0.01", "--guide pretrained", "--psnr 40"])
@pytest.mark.parametrize("step", ["--extend", "--licensee Di"])
def test_a_setting_of_the_key_is_not_dropped_in_silence(here, certdw, step, flag):
    command = f"mark data --out o --key key {step}".split()
    assert f"was made with {flag.split()[0]} " in certdw(*command, *flag.split(), status=2)
    certdw(*command, *"--level 0.0001 --guide own --psnr 35.5".split())


@pytest.fixture
def few_pairs(monkeypatch):
    """A key that holds only a third of its images, which a lost store must make again."""
    monkeypatch.setattr(planning, "MOST_PAIRS", 50)
    add_images("data", range(150))
    package.mark("data", "v1", "key", rehearsal=False, seed=0)


def test_a_lost_store_gives_the_same_files_after_the_data_has_grown(few_pairs):
    shutil.rmtree("key.certdw-changes")
    add_images("data", range(150, 170))
    add_images("data", range(170, 180), "a new class")
    package.mark("data", "v2", "key", extend=True)
    assert files_in("v1").items() < files_in("v2").items()


@pytest.mark.parametrize("has_checksums", [True, False])
def test_changes_that_do_not_come_out_the_same_are_refused(few_pairs, certdw, has_checksums):
    package.mark("data", "first", "key", licensee="Ada")
    shutil.rmtree("key.certdw-changes")
    package.mark("data", "second", "key", licensee="Ada")
    assert files_in("first") == files_in("second")
    shutil.rmtree("key.certdw-changes")
    if has_checksums:
        os.remove("data/kind0/0.png")  # the guide would now be another net
    else:  # as in a key of version 5
        key = load_key("key")
        plan = replace(key.plan, roster=replace(key.plan.roster, checksums=None))
        save_key(completed(as_planned(replace(key, plan=plan))), "key", overwrite=True)
    message = certdw(*"mark data --out third --key key --licensee Ada".split(), status=2)
    assert "key.certdw-changes: lacks the changes of" in message and not Path("third").exists()


@pytest.mark.parametrize("column", ["picture", "change"])
def test_damaged_rows_are_restored(few_pairs, column):
    with closing(sqlite3.connect("key.certdw-changes/changes.sqlite")) as db, db:
        for name, cell in db.execute(f"SELECT name, {column} FROM changes").fetchall()[::5]:
            db.execute(f"UPDATE changes SET {column} = ? WHERE name = ?", (cell[:99] + b"?" + cell[100:], name))
    assert package.trace("v1", "key").verdict == "traced"
    package.mark("data", "v2", "key", extend=True)
    assert files_in("v1") == files_in("v2")


def test_a_row_of_another_algorithm_is_not_taken(few_pairs):
    key = load_key("key")
    assert name_at(key, 0) != name_at(replace(key, plan=replace(key.plan, algorithm=2)), 0)


def test_a_later_version_gets_as_many_pairs_as_the_first_until_the_key_is_full(here, certdw, monkeypatch):
    monkeypatch.setattr(planning, "VERSION_BYTES", 100_000)  # which the first version has filled long ago
    add_images("data", range(300, 400))
    package.mark("data", "v2", "key", extend=True)
    assert 5 < load_key("key").plan.n_pairs < 100
    monkeypatch.setattr(scheme, "MOST_KEY_BYTES", 100_000)
    assert "limit of 4 GB" in certdw(*"mark data --out v3 --key key --extend".split(), status=2)


def test_licensees_and_small_versions_cost_no_more_than_they_must(here, caplog):
    key = load_key("key")
    preferences = [measure_versions(key, model_of(folder))[0].preferences for folder in ("v1", "Ad")]
    alone = [
        p_values(found, key.plan.coins(key.draws, name)[None])[0]
        for found, name in zip(preferences, (None, "Ada"), strict=True)
    ]
    first = key.plan.parts[0]
    few = {
        name: getattr(first, name)[:4]
        for name in ("ranks", "images", "groups", "labels", "rivals", "turns", "features", "pushes")
    }
    small = replace(first, **few, picture_starts=first.picture_starts[:9])
    grown = key
    for _ in range(9):  # each adds 16 pairs
        parts = tuple(replace(small, groups=4 * np.arange(4) + number) for number in range(4))
        grown = completed(as_planned(replace(key, plan=replace(key.plan, parts=parts, n_groups=16), earlier=grown)))
    grown = noted(grown, copies=[{"name": name, "version": 10} for name in ["Ada", *map(str, range(199))]])
    noise = [np.random.default_rng(0).standard_normal(version.plan.n_groups) for version in grown.versions[1:]]
    assert claims(grown, [preferences[0], *noise])[0].p_value <= 20.001 * alone[0]
    silent = [preferences[1], *np.zeros_like(noise)]
    assert [claims(grown, silent, revision=n)[1].p_value / alone[1] for n in (3, 2)] == pytest.approx([400, 2010])
    learnt = [one.plan.coins(one.draws, "Ada") + z for one, z in zip(grown.versions[1:], noise, strict=True)]
    assert claims(grown, [preferences[1], *learnt])[1].p_value < alone[1]
    package.mark("data", "Di", "key", licensee="Di")
    assert "4 licensed copies, the p-value against a thief of one is multiplied by 8" in caplog.text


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
    assert named(found := verify(model_of("Bo"), transcript="transcript")) == {"Bo <b>"}
    package.write_report(found, "report.html")
    shown = Path("report.html").read_text(encoding="utf-8").partition("<details>")[0]
    assert content_hash("Bo") in shown and content_hash("v1") not in shown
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
    preferences = [measured.preferences for measured in measure_versions(key, model_of("Ad", "Cy"))]
    least = []
    for shop in range(100):
        names = ["Ada", *(f"customer {n} of shop {shop}" for n in range(99))]
        found = claims(noted(key, copies=[{"name": name} for name in names]), preferences)
        found = {claim.licensee: claim.p_value for claim in found}
        assert found.pop("Ada") < 1e-4 < found.pop(None)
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
    assert not traced["warnings"] and "too few pictures" in certdw("trace", "found/0.jpg", "--key", "key")
    assert (
        package.trace("data", "key").verdict == "not-shown"
        and "the public release" in package.trace("v1", "key").as_text()
    )


def test_a_description_has_no_secret(here, certdw):
    key = load_key("key")
    secrets = [key.secret, key.draws, key.plan.roster.origin, *(part.secret for part in key.plan.parts)]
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


def test_the_manuals_page_runs(certdw, monkeypatch):
    monkeypatch.setattr("certdw.protect.rehearsing._n_rounds", lambda trial: 1)
    monkeypatch.setattr("certdw.protect.rehearsing._N_FOLDS", 2)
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


def test_a_licensee_is_served_after_a_version_that_added_no_image(here, certdw):
    os.remove("data/kind0/0.png")
    certdw(*"mark data --out v2 --key key --extend".split())
    assert (
        15
        <= json.loads(certdw(*"mark data --out copy --key key --licensee Di --json".split()))["pictures_to_name"]
        <= 25
    )
