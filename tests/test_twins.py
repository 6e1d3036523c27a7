"""The twins scheme: its p-value, what may see a coin, its releases, and its commands."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from clusters import cluster_here
from PIL import Image, ImageOps
from scipy.stats import binom
from toys import files_in, memoriser, save_folder, save_npz, speckled, toy_data

from certdw.core.storage import InputError, load_archive, save_archive
from certdw.datasets.data import Dataset, load
from certdw.evidence.page import as_html
from certdw.method.keys import KEY_FORMAT, KEY_VERSION, as_planned, commitment, completed, load_key
from certdw.nets import guides
from certdw.protect import api
from certdw.protect.auditing import audit
from certdw.publishing.survival import colour_shift
from certdw.schemes.base import Asking
from certdw.schemes.twins import TwinsScheme
from certdw.twins import marks as twin_changes
from certdw.twins.key import plans
from certdw.twins.key.reading import pairs_of
from certdw.twins.marking import planning as twin_marking
from certdw.twins.marking.store import Store
from certdw.twins.pairs import twins_of
from certdw.twins.scoring import measure_preferences, most_queries
from certdw.twins.testing.first_test import first_twins_test
from certdw.twins.testing.results import measure_versions, twins_test
from certdw.twins.testing.sign_flips import twins_p_value
from certdw.twins.views import View, twin_queries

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
    data, release, plan = load(marked / "data.npz"), load(marked / "release.npz"), twins_key.plan
    assert np.array_equal(release.y_train, data.y_train) and np.array_equal(release.x_test, data.x_test)
    assert ((release.x_train - data.x_train.astype(float)) ** 2).mean((1, 2, 3)).max() < 255**2 / 10**3.5
    assert max(map(colour_shift, data.x_train, release.x_train)) <= 3
    pairs = pairs_of(twins_key)
    plus, minus = twin_queries(pairs, np.arange(len(pairs)), View())
    heads = plan.coins(twins_key.draws)[pairs.groups] > 0
    published = {image.tobytes() for image in release.x_train}
    assert 0.3 < heads.mean() < 0.7
    assert {image.tobytes() for image in np.where(heads[:, None, None, None], plus, minus)} == published
    assert not {image.tobytes() for image in np.where(heads[:, None, None, None], minus, plus)} & published
    private = ["key", "key.certdw-changes", "key.changed.txt", "key.sheet.png"]
    assert sorted(os.listdir(marked)) == ["data.npz", *private, "release.npz"]
    assert not any((marked / name).stat().st_mode & 0o077 for name in private)


@pytest.mark.parametrize("answers", ["scores", "labels"])
def test_a_thief_is_caught_and_a_model_of_the_originals_is_not(marked, twins_key, answers):
    ask = labels_of if answers == "labels" else lambda scores: scores
    thief, honest = (twins_test(twins_key, ask(memoriser(load(marked / name)))) for name in ("release.npz", "data.npz"))
    assert thief.verdict == "trained-on" and honest.p_value > 0.01
    assert honest.verdict == "not-shown" or answers == "labels" and "tells the twins apart in only" in honest.reason
    assert thief.answers == answers and not thief.certified and thief.queries <= most_queries(pairs_of(twins_key))
    assert "witness scheme gives a certificate" in as_html(thief) and twins_key.secret not in as_html(thief)


@pytest.mark.parametrize("ask", [labels_of, lambda scores: scores])
def test_no_query_depends_on_a_coin(marked, twins_key, ask, monkeypatch):
    thief = ask(memoriser(load(marked / "release.npz")))
    other = completed(as_planned(twins_key), "other coins")
    assert (other.plan.coins(other.draws) != twins_key.plan.coins(twins_key.draws)).mean() > 0.3
    assert twins_test(other, thief).p_value > 0.01
    monkeypatch.setattr(plans, "toss", None)
    sent = [[], []]
    for key, log in zip([twins_key, other], sent, strict=True):
        measure_preferences(pairs_of(key), lambda batch, log=log: log.append(batch.tobytes()) or thief(batch))
    assert sent[0] == sent[1] and len(sent[0]) > 5
    held = vars(pairs_of(twins_key))
    assert [name for name, value in held.items() if isinstance(value, str | type(twins_key))] == ["task"]


def z_of(key, suspect, **changes):
    preferences = measure_preferences(replace(pairs_of(key), **changes), suspect).preferences
    return key.plan.coins(key.draws) @ preferences / np.linalg.norm(preferences)


def test_without_pushes_the_labels_are_found_by_covering(marked, twins_key):
    assert z_of(twins_key, labels_of(memoriser(load(marked / "release.npz"))), pushes=np.zeros(0)) > 4


def stolen(marked, relabel):
    """A model of the images of the release to which `relabel` gives a class, and of 200 of the thief's own."""
    release, rng = load(marked / "release.npz"), np.random.default_rng(1)
    labels = np.array(relabel)[release.y_train]
    own = rng.normal(128, 13, (200, *release.shape)).astype("u1"), max(relabel) + 1 + np.arange(200) % 3
    x, y = np.concatenate([release.x_train[labels >= 0], own[0]]), np.concatenate([labels[labels >= 0], own[1]])
    return memoriser(Dataset(x, y, x, y, ("",) * (y.max() + 1)))


@pytest.mark.parametrize(
    ("relabel", "n_taken"), [([-1, 2, -1, -1, 0, -1, -1, 1, -1, -1], 3), ([0, 0, 1, 1, 2, 2, 3, 3, 4, 4], 10)]
)
def test_a_thief_who_takes_some_classes_or_merges_them_is_caught(marked, twins_key, relabel, n_taken):
    result = twins_test(twins_key, stolen(marked, relabel))
    assert result.p_value < 1e-10 and result.n_classes_taken == n_taken


@pytest.mark.parametrize("name", ["release.npz", "data.npz"])
def test_embeddings_are_read_through_a_probe(marked, name):
    scores, mixing = memoriser(load(marked / name)), np.random.default_rng(0).standard_normal((10, 160))

    def embeddings(batch):
        return (scores(batch) - scores(batch).mean(1, keepdims=True)) @ mixing

    result = api.verify(embeddings, marked / "key")
    assert (result.answers, result.verdict) == ("embeddings", "trained-on" if name == "release.npz" else "not-shown")


@pytest.mark.parametrize(
    ("view", "undo"), [("mirrored", lambda x: x[..., ::-1]), ("transposed", lambda x: x.swapaxes(2, 3))]
)
def test_a_model_that_sees_its_input_otherwise_is_asked_so(marked, twins_key, view, undo):
    thief = memoriser(load(marked / "release.npz"))
    result = twins_test(twins_key, lambda batch: thief(undo(batch)))
    assert result.p_value < 1e-20 and result.verdict == "trained-on" and f"whole and {view}" in result.views


@pytest.mark.parametrize("border", [2, 4])
def test_a_thief_who_pads_his_images_is_caught(marked, twins_key, border):
    release = load(marked / "release.npz")
    padded = [ImageOps.expand(Image.fromarray(x), border).resize(x.shape[:2]) for x in release.x_train]
    thief = memoriser(replace(release, x_train=np.stack(padded)))
    result = twins_test(twins_key, lambda batch: 20 * thief(batch))
    assert result.verdict == "trained-on" and result.views[0] == f"whole and in a border of {border}"


def test_a_saturated_softmax_is_asked_by_its_labels(marked, twins_key):
    thief = memoriser(load(marked / "release.npz"))
    result = twins_test(twins_key, lambda batch: np.eye(10)[thief(batch).argmax(1)])
    assert (result.verdict, result.answers) == ("trained-on", "labels")


def test_a_key_of_version_0_1_keeps_its_coins_and_its_test_and_gains_the_new_one():
    key = load_key(Path(__file__).parent / "fixtures/661d8ea/twins.key")
    assert commitment(key) == "0c60840129d849e46bb17754e73fc622cbf7b64cf623b9db6d832aaf72a47153"
    plan = key.plan
    plus, minus = twins_of(*plan.pairs(range(plan.n_pairs), key.queries.shape[1:]))
    heads = plan.coins(key.draws)[plan.pair_groups, None, None, None] > 0
    thief = memoriser(Dataset(np.where(heads, plus, minus), plan.pair_labels, key.queries, key.labels, key.classes))
    results = [first_twins_test(key, suspect, 1) for suspect in (thief, labels_of(thief))]
    assert [result.queries for result in results] == [330, 1608]
    assert [result.p_value for result in results] == pytest.approx([8.2718e-25, 1.5951e-14], rel=1e-3, abs=0)
    assert twins_test(key, lambda batch: thief(batch[..., ::-1])).p_value < 1e-15


def test_another_order_of_classes_changes_nothing(marked, twins_key):
    thief, order = memoriser(load(marked / "release.npz")), np.random.default_rng(0).permutation(10)
    shuffled = twins_test(twins_key, lambda batch: thief(batch)[:, order])
    assert shuffled.p_value == pytest.approx(twins_test(twins_key, thief).p_value, rel=0.1, abs=0)


@pytest.mark.parametrize("ask", [labels_of, lambda scores: scores])
def test_the_limit_of_queries_holds(marked, twins_key, ask):
    key = completed(as_planned(replace(twins_key, plan=replace(twins_key.plan, max_queries=800))))
    thief, sizes = ask(memoriser(load(marked / "release.npz"))), []
    result = twins_test(key, lambda batch: sizes.append(len(batch)) or thief(batch))
    assert len(pairs_of(key).clean) < result.queries == sum(sizes) <= most_queries(pairs_of(key)) == 800


def test_any_edit_of_any_array_damages_the_key(marked):
    header, arrays = load_archive(marked / "key", KEY_FORMAT, KEY_VERSION)
    names = [name for name, array in arrays.items() if array.size and not name.startswith(("part1", "part2", "part3"))]
    assert len(names) > 25
    for name in names:
        edited = arrays[name].copy()
        edited.flat[-1] += 4
        save_archive("edited", KEY_FORMAT, KEY_VERSION, header, arrays | {name: edited}, True)
        with pytest.raises(InputError, match="edited: a damaged key"):
            load_key("edited")


def test_a_key_without_its_binding_gives_no_verdict(twins_key):
    with pytest.raises(InputError, match="not bound"):
        api.verify(memoriser(toy_data()), replace(twins_key, bound=False))


def test_commands_from_a_folder_to_an_audit(certdw):
    data, first = speckled(400), "kind0/0.png"
    for i, (image, label) in enumerate(zip(data.x_train, data.y_train, strict=True)):
        Path(f"data/kind{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(f"data/kind{label}/{i}.png")
    shutil.copy(f"data/{first}", "data/kind0/copy.png")
    foreseen = json.loads(certdw(*"mark data --out release --key key --dry-run --json".split()))
    assert os.listdir() == ["data"]
    made = json.loads(certdw(*"mark data --out release --key key --no-rehearsal --json".split()))
    before, after = files_in("data"), files_in("release")
    assert before.keys() == after.keys() and after[first] == after["kind0/copy.png"]
    assert made["changed"] == foreseen["changed"] == sum(before[name] != after[name] for name in before) == 401
    assert set(Path(made["changed_list"]).read_text().splitlines()[1:]) == before.keys()
    assert made["relabelled"] == 0 and Image.open(made["sheet"]).width > 400
    assert "needs no calibration" in certdw("calibrate", "data", "--key", "key")

    Path("twins_thief.py").write_text(
        "from test_lifecycle import model_of\nscores = model_of('release')", encoding="utf-8"
    )
    for flags, answers in [([], "scores"), (["--labels-only"], "labels")]:
        common = ["--key", "key", "--commitment", made["commitment"]]
        result = json.loads(certdw("verify", "twins_thief:scores", *common, "--json", "--transcript", answers, *flags))
        assert (result["verdict"], result["answers"], result["bound"]) == ("trained-on", answers, True)
        certdw("audit", answers, *common, "--suspect", "twins_thief:scores", "--release", "release")


def test_an_interrupted_run_carries_on_with_the_same_changes(marked, monkeypatch):
    real, calls = twin_changes.make_changes, []

    def failing(*arguments, **options):
        calls.append(len(arguments[1]))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    monkeypatch.setattr(twin_changes, "make_changes", failing)
    with pytest.raises(KeyboardInterrupt):
        api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False)
    assert os.listdir() == ["key.certdw-changes"] and os.stat("key.certdw-changes").st_mode & 0o077 == 0
    secret, n_before = json.loads(Path("key.certdw-changes/secret.json").read_text())["secret"], len(calls)
    api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False)
    assert sum(calls[n_before:]) == 400 - 3 * 64
    assert load_key("key").plan.roster.origin == secret != load_key("key").secret
    assert os.listdir("key.certdw-changes") == ["changes.sqlite"]


@pytest.mark.parametrize("work_is_lost", [False, True])
def test_two_steps(marked, twins_key, work_is_lost):
    digest = api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False, seed=1, plan=True)
    assert digest == twins_key.digest and not os.path.exists("release.npz")
    if work_is_lost:
        shutil.rmtree("key.certdw-changes")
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


def test_a_cluster_that_loses_a_worker_makes_the_same_release(marked, monkeypatch):
    from distributed import Client

    put = Store.put

    def put_and_lose_a_worker(store, rows):
        if len(workers := list(client.nthreads())) == 2:
            client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.close_worker(workers[0]))
        put(store, rows)

    monkeypatch.setattr(Store, "put", put_and_lose_a_worker)
    with cluster_here(2) as address, Client(address, set_as_default=False) as client:
        api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False, seed=1, scheduler=address)
        assert len(client.nthreads()) == 1
    assert np.array_equal(load("release.npz").x_train, load(marked / "release.npz").x_train)


def test_a_rate_changes_that_share_and_the_key_keeps_to_its_size(marked, monkeypatch):
    monkeypatch.setattr(twin_marking, "VERSION_BYTES", 200_000)
    api.mark(marked / "data.npz", "release.npz", "key", rehearsal=False, rate=0.5)
    assert (load("release.npz").x_train != load(marked / "data.npz").x_train).any((1, 2, 3)).sum() == 200
    reference = sum(array.nbytes for array in load_key("key").plan.reference.values())
    assert os.path.getsize("key") - reference < 200_000 and 20 < load_key("key").plan.n_pairs < 200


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
    assert load_key("key").plan.guide == "own"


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


def test_the_budget_sets_the_size_of_the_test_and_the_p_value_pays_for_it(marked, twins_key):
    key = completed(as_planned(replace(twins_key, plan=replace(twins_key.plan, max_queries=2000))))
    scores = memoriser(load(marked / "data.npz"))

    def labels(batch):
        return scores(batch).argmax(1)

    usual, larger, smaller = (api.verify(labels, key, search=False, budget=n) for n in (2500, 5000, 1950))
    assert smaller.queries < 1200 < usual.queries < 2200 < larger.queries
    for effort, result in {-1: smaller, 0: usual, 1: larger}.items():
        [measured] = measure_versions(key, labels, effort=effort)
        plain = twins_p_value(measured.preferences, key.plan.coins(key.draws))
        assert result.p_value == pytest.approx(min(1, 2 ** abs(effort) * plain))


def test_a_transcript_of_a_larger_test_passes_its_audit(marked):
    scores = memoriser(load(marked / "release.npz"))
    api.verify(scores, marked / "key", search=False, labels_only=True, budget=20_000, transcript="run.json")
    assert json.loads(Path("run.json").read_text())["asking"]["effort"] == 1
    assert not audit("run.json", marked / "key", commitment(load_key(marked / "key"))).failed


def test_a_p_value_near_the_level_is_called_so(twins_key, marked, monkeypatch):
    result = twins_test(twins_key, memoriser(load(marked / "data.npz")))
    for p_value, is_near in {2e-3: True, 0.2: False}.items():
        monkeypatch.setattr("certdw.twins.testing.results.twins_test", lambda *_, p=p_value: replace(result, p_value=p))
        told = TwinsScheme().test(twins_key, None, Asking(), 1)
        assert ("--budget 17700 might settle it, and its p-value is multiplied by 2" in told.reason) == is_near
    assert "a finding takes about" in TwinsScheme().explain(told).details["power"]
