"""The twins scheme: its p-value, what may see a coin, its releases, and its commands."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import nbformat
import numpy as np
import pytest
from book import ROOT
from PIL import Image
from scipy.stats import binom
from toys import files_in, memoriser, save_folder, save_npz, speckled, toy_data

from certdw.analysis.twin_results import twins_headline
from certdw.core.storage import InputError, load_archive, save_archive
from certdw.datasets.data import Dataset, load
from certdw.evidence.page import as_html
from certdw.experiments.summary import read_scores
from certdw.method import twins
from certdw.method.keys import KEY_FORMAT, KEY_VERSION, as_planned, commitment, completed, load_key
from certdw.method.twin_plans import coins, twins_of
from certdw.method.twins import group_preferences, n_twins_queries, twins_p_value, twins_test
from certdw.nets import guides
from certdw.protect import api
from certdw.schemes.twins import changes as twin_changes
from certdw.schemes.twins import planning as twin_marking

pytestmark = pytest.mark.usefixtures("brief_guides")


def labels_of(scores):
    return lambda batch: scores(batch).argmax(1)


def test_equal_preferences_give_the_binomial_tail():
    for n_right in (0, 165, 200, 330):
        signs = np.where(np.arange(330) < n_right, 1, -1)
        assert twins_p_value(np.ones(330), signs) == pytest.approx(binom.sf(n_right - 1, 330, 0.5), rel=1e-9, abs=0)
    assert twins_p_value(np.ones(1000), np.ones(1000, int)) == 2.0**-1000
    assert twins_p_value(np.zeros(50), np.ones(50, int)) == 1


def test_the_release_keeps_labels_and_holds_the_twins_that_the_coins_pick(marked, twins_key):
    data, release, plan = load(marked / "data.npz"), load(marked / "release.npz"), twins_key.twins
    assert np.array_equal(release.y_train, data.y_train) and np.array_equal(release.x_test, data.x_test)
    assert ((release.x_train - data.x_train.astype(float)) ** 2).mean((1, 2, 3)).max() < 255**2 / 10**3.6
    plus, minus = twins_of(*plan.pairs(range(plan.n_pairs), data.shape))
    heads = coins(twins_key.draws, plan.n_groups)[plan.pair_groups] > 0
    published = {image.tobytes() for image in release.x_train}
    assert 0.3 < heads.mean() < 0.7
    assert {image.tobytes() for image in np.where(heads[:, None, None, None], plus, minus)} == published
    assert not {image.tobytes() for image in np.where(heads[:, None, None, None], minus, plus)} & published
    assert sorted(os.listdir(marked)) == ["data.npz", "key", "key.sheet.png", "release.npz"]
    assert (marked / "key.sheet.png").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("answers", ["scores", "labels"])
def test_a_thief_is_caught_and_a_model_of_the_originals_is_not(marked, twins_key, answers):
    ask = labels_of if answers == "labels" else lambda scores: scores
    thief, honest = (twins_test(twins_key, ask(memoriser(load(marked / name)))) for name in ("release.npz", "data.npz"))
    assert thief.verdict == "trained-on" and honest.p_value > 0.01
    assert honest.verdict == "not-shown" or answers == "labels" and "the same answer in all but" in honest.reason
    assert thief.answers == answers and not thief.certified and thief.queries <= n_twins_queries(twins_key)
    assert "witness scheme gives a certificate" in as_html(thief) and twins_key.secret not in as_html(thief)


@pytest.mark.parametrize("ask", [labels_of, lambda scores: scores])
def test_no_query_depends_on_a_coin(marked, twins_key, ask, monkeypatch):
    thief = ask(memoriser(load(marked / "release.npz")))
    other = completed(as_planned(twins_key), "other coins")
    assert (coins(other.draws, 200) != coins(twins_key.draws, 200)).mean() > 0.3
    assert twins_test(other, thief).p_value > 0.01
    monkeypatch.setattr(twins, "coins", None)
    sent = [[], []]
    for key, log in zip([twins_key, other], sent, strict=True):
        group_preferences(key, lambda batch, log=log: log.append(batch.tobytes()) or thief(batch))
    assert sent[0] == sent[1] and len(sent[0]) > 5


def test_without_pushes_the_labels_are_found_by_covering(marked, twins_key):
    key = completed(as_planned(replace(twins_key, twins=replace(twins_key.twins, pushes=np.zeros(0, np.int8)))))
    preferences = group_preferences(key, labels_of(memoriser(load(marked / "release.npz"))))[0]
    assert twins_p_value(preferences, coins(twins_key.draws, 200)) < 1e-4


@pytest.fixture(scope="module")
def focused(marked):
    """A key as for photographs, with a focus and no pushes, and a thief of its release."""
    with pytest.MonkeyPatch.context() as patch:
        data = speckled()
        guide = guides.own_guide(data.x_train, data.y_train, 10, seed=0)
        guide.name = "pretrained"
        patch.setattr(guides, "pretrained_guide", lambda shape: guide)
        folder = marked.with_name("focused")
        folder.mkdir()
        api.mark(marked / "data.npz", folder / "out.npz", folder / "key", rehearsal=False, guide="pretrained", seed=1)
    return folder / "key", memoriser(load(folder / "out.npz"))


@pytest.mark.parametrize("ask", [labels_of, lambda scores: scores])
def test_a_focused_test_catches_the_thief_alone_and_reads_no_coin(marked, focused, ask, monkeypatch):
    key, thief = load_key(focused[0]), ask(focused[1])
    monkeypatch.setattr(twins, "MOST_SEARCHED", 250)
    result = twins_test(key, thief)
    assert result.verdict == "trained-on" and result.queries <= n_twins_queries(key) == 100 + 2 * 400 + 10 * 250
    assert twins_test(key, ask(memoriser(load(marked / "data.npz")))).p_value > 0.01
    other = completed(as_planned(key), "other coins")
    assert np.array_equal(group_preferences(key, thief)[0], group_preferences(other, thief)[0])


def test_the_focus_is_bound_to_the_key(marked, focused):
    assert "focus" not in load_archive(marked / "key", KEY_FORMAT, KEY_VERSION)[0]["twins"]
    header, arrays = load_archive(focused[0], KEY_FORMAT, KEY_VERSION)
    assert header["twins"]["focus"] == 300
    for focus in (0, 100, -1, "all"):
        save_archive("edited", KEY_FORMAT, 4, header | {"twins": header["twins"] | {"focus": focus}}, arrays, True)
        with pytest.raises(InputError, match="edited: a damaged key"):
            load_key("edited")


def test_a_stored_key_without_a_focus_keeps_its_coins_and_its_test():
    key = load_key(ROOT / "tests/fixtures/661d8ea/twins.key")
    assert commitment(key) == "0c60840129d849e46bb17754e73fc622cbf7b64cf623b9db6d832aaf72a47153"
    plan = key.twins
    plus, minus = twins_of(*plan.pairs(range(plan.n_pairs), key.queries.shape[1:]))
    heads = coins(key.draws, plan.n_groups)[plan.pair_groups, None, None, None] > 0
    thief = memoriser(Dataset(np.where(heads, plus, minus), plan.pair_labels, key.queries, key.labels, key.classes))
    results = [twins_test(key, suspect) for suspect in (thief, labels_of(thief))]
    assert [result.queries for result in results] == [330, 1608]
    assert [result.p_value for result in results] == pytest.approx([8.2718e-25, 1.5951e-14], rel=1e-3, abs=0)


def test_a_focus_finds_a_lean_that_only_the_hardest_pairs_have():
    rng = np.random.default_rng(0)
    signs, ease = rng.choice([-1, 1], 1000), np.arange(1000.0)
    difference = rng.standard_normal(1000) + 0.7 * signs * (ease < 100)
    spread, focused = (twins.weighed(ease + difference, ease - difference, focus) for focus in (0, 300))
    assert twins_p_value(focused, signs) < twins_p_value(spread, signs) / 100


def test_another_order_of_classes_changes_nothing(marked, twins_key):
    thief, order = memoriser(load(marked / "release.npz")), np.random.default_rng(0).permutation(10)
    shuffled = twins_test(twins_key, lambda batch: thief(batch)[:, order])
    assert shuffled.p_value == pytest.approx(twins_test(twins_key, thief).p_value, rel=0.1, abs=0)


@pytest.mark.parametrize("ask", [labels_of, lambda scores: scores])
def test_the_limit_of_queries_holds(marked, twins_key, ask):
    key = completed(as_planned(replace(twins_key, twins=replace(twins_key.twins, max_queries=800))))
    thief, sizes = ask(memoriser(load(marked / "release.npz"))), []
    result = twins_test(key, lambda batch: sizes.append(len(batch)) or thief(batch))
    assert len(key.queries) < result.queries == sum(sizes) <= n_twins_queries(key) == 800


@pytest.mark.parametrize("part", ["pair_groups", "pair_labels", "pair_rivals", "pictures", "references", "pushes"])
def test_any_edit_of_the_plan_draws_new_coins(marked, twins_key, part):
    edited = replace(twins_key, twins=replace(twins_key.twins, **{part: np.roll(getattr(twins_key.twins, part), 1)}))
    assert 0.3 < (coins(edited.draws, 200) == coins(twins_key.draws, 200)).mean() < 0.7
    header, arrays = load_archive(marked / "key", KEY_FORMAT, KEY_VERSION)
    save_archive("edited", KEY_FORMAT, KEY_VERSION, header, arrays | {part: np.roll(arrays[part], 1)}, False)
    with pytest.raises(InputError, match="edited: a damaged key"):
        load_key("edited")


def test_a_key_without_its_binding_gives_no_verdict(twins_key):
    with pytest.raises(InputError, match="not bound"):
        api.verify(memoriser(toy_data()), replace(twins_key, bound=False))


def test_commands_from_a_folder_to_an_audit(certdw):
    data, first = speckled(300), "kind0/0.png"
    for i, (image, label) in enumerate(zip(data.x_train, data.y_train, strict=True)):
        Path(f"data/kind{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(f"data/kind{label}/{i}.png")
    shutil.copy(f"data/{first}", "data/kind0/copy.png")
    foreseen = json.loads(certdw(*"mark data --out release --key key --dry-run --json".split()))
    assert os.listdir() == ["data"]
    made = json.loads(certdw(*"mark data --out release --key key --no-rehearsal --json".split()))
    before, after = files_in("data"), files_in("release")
    assert before.keys() == after.keys() and after[first] == after["kind0/copy.png"]
    assert made["changed"] == foreseen["changed"] == sum(before[name] != after[name] for name in before) > 200
    assert made["relabelled"] == 0 and Image.open(made["sheet"]).width > 400
    assert "needs no calibration" in certdw("calibrate", "data", "--key", "key")

    Path("twins_thief.py").write_text(
        "from test_twins import load, memoriser\nscores = memoriser(load('release'))", encoding="utf-8"
    )
    for flags, answers in [([], "scores"), (["--labels-only"], "labels")]:
        common = ["--key", "key", "--commitment", made["commitment"]]
        result = json.loads(certdw("verify", "twins_thief:scores", *common, "--json", "--transcript", answers, *flags))
        assert (result["verdict"], result["answers"], result["bound"]) == ("trained-on", answers, True)
        certdw("audit", answers, *common, "--suspect", "twins_thief:scores", "--release", "release")


def test_an_interrupted_run_carries_on_with_the_same_changes(marked, monkeypatch):
    real, calls = twin_changes.make_changes, []

    def failing(*arguments):
        calls.append(len(arguments[1]))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(twin_changes, "make_changes", failing)
    with pytest.raises(KeyboardInterrupt):
        api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False)
    assert os.listdir() == ["key.certdw-work"] and os.stat("key.certdw-work").st_mode & 0o077 == 0
    secret, n_before = json.loads(Path("key.certdw-work/secret.json").read_text())["secret"], len(calls)
    api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False)
    assert sum(calls[n_before:]) == 400 - 3 * 64
    assert load_key("key").twins.origin == secret != load_key("key").secret and not os.path.exists("key.certdw-work")


@pytest.mark.parametrize("work_is_lost", [False, True])
def test_two_steps(marked, twins_key, work_is_lost):
    digest = api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False, seed=1, plan=True)
    assert digest == twins_key.digest and not os.path.exists("release.npz")
    if work_is_lost:
        shutil.rmtree("key.certdw-work")
    published = api.mark(marked / "data.npz", "release.npz", "key", challenge="round 7")
    thief = memoriser(load("release.npz"))
    assert published == commitment(load_key("key")) != commitment(twins_key)
    assert twins_test(load_key("key"), thief).verdict == "trained-on"
    assert twins_test(twins_key, thief).verdict == "not-shown"


def test_a_cluster_makes_the_same_release(marked):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        api.mark(
            marked / "data.npz", "release.npz", "key", rehearsal=False, seed=1, scheduler=cluster.scheduler_address
        )
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 7
    assert np.array_equal(load("release.npz").x_train, load(marked / "release.npz").x_train)


def test_a_rate_changes_that_share_and_the_key_keeps_to_its_size(marked, monkeypatch):
    monkeypatch.setattr(twin_marking, "KEY_BYTES", 200_000)
    api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False, rate=0.5)
    assert (load("release.npz").x_train != load(marked / "data.npz").x_train).any((1, 2, 3)).sum() == 200
    assert os.path.getsize("key") < 200_000 and 20 < load_key("key").twins.n_pairs < 200


def test_a_failed_download_stops_and_names_the_own_guide(monkeypatch):
    def offline(shape):
        raise InputError("the download of its weights failed")

    monkeypatch.setattr(guides, "pretrained_guide", offline)
    monkeypatch.setattr(guides, "OWN_GUIDE_SIDE", 16)
    save_folder("data", "{label}/{i}.jpg", n=120, n_classes=2, side=72)
    with pytest.raises(InputError, match="download.*--guide own"):
        api.mark("data", "release", "key", level=0.01)
    assert os.listdir() == ["data"]
    api.mark("data", "release", "key", rehearsal=False, level=0.01, guide="own")
    assert load_key("key").twins.guide == "own"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scheme twins --rate 0.1", "too small to reach p ≤ 0.0001"),
        ("--scheme twins --psnr 12", "from 30 to 50"),
        ("--scheme twins --guide big", "unknown guide"),
        ("--scheme twins --strength 0.1", "twins has no option strength"),
        ("--scheme witness --psnr 40", "belongs to --scheme twins"),
    ],
)
def test_refusals_leave_nothing(certdw, marked, flags, message):
    assert message in certdw(
        "mark", marked / "data.npz", "--out", "release.npz", "--key", "key", *flags.split(), status=2
    )
    assert not os.listdir()


def test_witness_says_what_it_does_to_the_data(caplog):
    api.mark(save_npz("data.npz"), "release.npz", "key", scheme="witness", rehearsal=False)
    assert load_key("key").scheme == "witness" and caplog.text.count("twins, does neither") == 1


def test_the_readme_and_the_chapter_have_the_current_results():
    table = twins_headline(read_scores(ROOT / "results/twins.csv"))
    assert table in (ROOT / "README.md").read_text(encoding="utf-8")
    cells = nbformat.read(ROOT / "nbs/5_attacks/09_twin_results.ipynb", 4).cells
    assert table in [output.data.get("text/markdown") for cell in cells for output in cell.get("outputs", [])]
