"""Several kinds of preprocessing are paid for, and an audit names what is wrong with a transcript."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from toys import Net, function, save_npz, toy_data

from certdw import cli
from certdw.core.storage import InputError, fingerprint
from certdw.evidence.page import as_html
from certdw.method.calibration import Calibration
from certdw.method.keys import as_planned, commitment, completed, load_key
from certdw.nets.classifiers import to_onnx
from certdw.protect import api, judging
from certdw.protect.auditing import audit
from certdw.protect.judging import Asking, Candidate, judge
from certdw.protect.marking import Options, mark_dataset
from certdw.protect.report import as_text
from certdw.schemes import ALL_SCHEMES

honest = function()


@pytest.fixture(scope="module")
def small(key):
    """A key with few queries."""
    return completed(as_planned(replace(key, plan=replace(key.plan, n_draws=128, phases=key.plan.phases[:16]))))


@pytest.fixture(scope="module")
def paper_key():
    key = mark_dataset(toy_data(), Options("hardened", seed=0))[0]
    return replace(key, calibration=Calibration((0.4,) * 30, sigma=0.25, n_draws=64))


def paper_thief(key):
    return lambda batch: np.where(batch.std(axis=(1, 2, 3)) > 0.1, key.plan.target, honest(batch))


def test_every_candidate_is_paid_for(small):
    thief = Candidate(function(small), {"size": 16}, "by a search", ("a <b>warning</b>",))
    alone = judge(small, [thief], Asking())
    among = judge(small, [Candidate(honest), thief, Candidate(honest)], Asking(), n_earlier=5)
    assert among.p_value == pytest.approx(3 * alone.p_value) and 0 < among.radius < alone.radius
    assert (among.queries, among.settings, among.n_candidates) == (3 * alone.queries + 5, {"size": 16}, 3)
    for words in ("size = 16", "by a search", "3 kinds of preprocessing"):
        assert words in as_text(among) and words in as_html(among)
    assert "a &lt;b&gt;warning" in as_html(among) and "a <b>warning" in as_text(among)


def test_the_papers_bounds_pay_for_candidates_too(paper_key):
    alone, twice = (judge(paper_key, [Candidate(paper_thief(paper_key))] * n, Asking()) for n in (1, 2))
    assert (alone.fpr_bound, twice.fpr_bound) == (0.2, 0.4) and twice.radius < alone.radius
    assert 0 < alone.repeat_radius < alone.radius


def test_a_doubt_stops_only_not_shown(small):
    results = [judge(small, [Candidate(f, doubt="it is blurry")], Asking(False)) for f in (honest, function(small))]
    assert [result.verdict for result in results] == ["inconclusive", "trained-on"] and "blurry" in results[0].reason


@pytest.mark.parametrize("labels_only", [False, True])
def test_an_adaptive_test_with_scores_is_replayed(small, monkeypatch, labels_only):
    def run(key, suspect, asking, n_tried):
        first = suspect(np.zeros((2, 3, 16, 16), np.float32))
        seen.append(suspect(np.full((1, 3, 16, 16), first.max(), np.float32)))
        return witness(key, suspect, asking, n_tried)

    def scores(batch):
        return np.where(np.eye(10)[honest(batch)], batch.mean((1, 2, 3))[:, None] + 0.3, -np.inf)

    seen = []
    witness = ALL_SCHEMES["witness"].test
    monkeypatch.setattr(ALL_SCHEMES["witness"], "test", run)
    monkeypatch.setattr(ALL_SCHEMES["witness"], "uses_scores", True)
    judge(small, [Candidate(scores)], Asking(False, labels_only=labels_only), transcript="t.json")
    assert not audit("t.json", small, commitment(small)).failed
    assert seen[0].ndim == (1 if labels_only else 2) and np.array_equal(*seen)


def test_old_keys_and_the_papers_test_can_be_audited(paper_key):
    old = load_key(Path(__file__).parent / "fixtures/6948741/witness.key")
    for key, suspect, left in [(old, function(old), "draws"), (paper_key, paper_thief(paper_key), "calibration")]:
        result = api.verify(suspect, key, search=False, transcript=f"{left}.json")
        outcome = audit(f"{left}.json", key, commitment(key))
        assert not outcome.failed and (outcome.result.verdict, outcome.result.radius) == ("trained-on", result.radius)
        assert left in [check.name for check in outcome.checks if check.status == "open"]


@pytest.fixture(scope="module")
def case_folder(tmp_path_factory):
    here = tmp_path_factory.mktemp("case")
    places = save_npz(here / "data.npz", toy_data(n_test=40)), here / "release.npz", here / "k"
    api.mark(*places, plan=True, seed=0, scheme="witness")
    api.mark(*places, challenge="round 7")
    for name, net in {"thief": Net(load_key(here / "k")), "honest": Net()}.items():
        (here / f"{name}.onnx").write_bytes(to_onnx(net, np.zeros((1, 3, 16, 16), np.float32)))
        api.verify(here / f"{name}.onnx", here / "k", certify=False, transcript=here / f"{name}.json")
    return here


@pytest.fixture
def audited(case_folder, capsys):
    """Run the command on a copy of the case, and return the names of the checks that fail."""
    shutil.copytree(case_folder, ".", dirs_exist_ok=True)

    def run(*flags, transcript="thief.json"):
        status = cli.run(
            ["audit", transcript, "--key", "k", "--commitment", commitment(load_key("k")), "--json", *flags]
        )
        outcome = json.loads(capsys.readouterr().out)
        assert status == (not outcome["passed"]) == bool(outcome["failed"]) == (outcome["result"] is None)
        return outcome["failed"]

    return run


def edit(change, reseal=True):
    content = json.loads(Path("thief.json").read_text())
    change(content)
    if reseal:
        del content["checksum"]
        content["checksum"] = fingerprint(content)
    Path("thief.json").write_text(json.dumps(content, indent=1))


def test_an_honest_case_passes_every_check(audited, certdw):
    key = load_key("k")
    everything = "--suspect", "thief.onnx", "--release", "release.npz", "--digest", key.digest, "--challenge", "round 7"
    assert audited(*everything) == audited("--suspect", "honest.onnx", transcript="honest.json") == []
    text = certdw("audit", "thief.json", "--key", "k", "--commitment", commitment(key))
    assert "spent" in text and "owner's word" in text and key.secret not in text + Path("thief.json").read_text()
    content = json.loads(Path("thief.json").read_text())
    assert content["result"]["mapping"]["3"] == 3 and content["date"] and content["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize(
    "flags, failed",
    [
        (["--commitment", "ab" * 32], ["commitment"]),
        (["--release", "data.npz"], ["release"]),
        (["--digest", "ab" * 32], ["plan"]),
        (["--challenge", "round 8"], ["challenge"]),
        (["--suspect", "honest.onnx"], ["suspect", "answers"]),
    ],
)
def test_what_does_not_match_is_named(audited, flags, failed):
    assert audited(*flags) == failed


def test_another_key_fails(audited, key_file):
    assert audited("--key", str(key_file)) == ["commitment", "queries"]


def exchanges(content):
    return content["candidates"][0]["exchanges"]


@pytest.mark.parametrize(
    "change, failed",
    [
        (lambda t: t["result"].update(p_value=1e-30), ["verdict"]),
        (lambda t: t["result"].pop("p_value"), ["verdict"]),
        (lambda t: t["result"].update(certified=True, radius=0.5), ["certificate"]),
        (lambda t: t["result"]["mapping"].update({"0": 1}), ["verdict"]),
        (lambda t: exchanges(t)[-1].update(labels=[77] * len(exchanges(t)[-1]["labels"])), ["verdict"]),
        (lambda t: exchanges(t).pop(), ["queries"]),
        (lambda t: exchanges(t).append(exchanges(t)[-1]), ["queries"]),
        (lambda t: exchanges(t).reverse(), ["queries"]),
        (lambda t: t["candidates"].append(t["candidates"][0]), ["verdict"]),
        (lambda t: t["asking"].update(certify=True), ["queries"]),
        (lambda t: t["asking"].update(n_draws=5), ["queries"]),
    ],
)
def test_an_edit_fails_even_with_a_new_checksum(audited, change, failed):
    edit(change)
    assert audited() == failed


def test_any_other_edit_fails_the_checksum(audited):
    edit(lambda t: t.update(date="2001-01-01"), reseal=False)
    assert audited() == ["transcript"]


def test_invented_answers_need_the_suspect(audited):
    """The thief's answers, under the honest model's name."""
    named = json.loads(Path("honest.json").read_text())["result"]
    edit(lambda t: t["result"].update(suspect=named["suspect"], suspect_sha256=named["suspect_sha256"]))
    assert audited() == [] and audited("--suspect", "honest.onnx") == ["answers"]


def test_settings_that_cannot_be_used_fail(audited):
    edit(lambda t: [t["result"].update(settings={"size": "x"}), t["candidates"][0].update(settings={"size": "x"})])
    assert audited("--suspect", "thief.onnx") == ["answers"]


def test_a_transcript_cannot_choose_the_noise_of_a_bound_key(small):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(judging, "_settled", lambda key, asking: asking)
        judge(small, [Candidate(honest)], Asking(seed=3), transcript="t.json")
    assert audit("t.json", small, commitment(small)).failed == ["queries"]


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t: t.update(version=4), "newer release"),
        (lambda t: t.update(format="other"), "not a certdw transcript"),
        (lambda t: t.update(candidates=[]), "damaged transcript"),
        (lambda t: t.pop("date"), "damaged transcript"),
        (lambda t: exchanges(t)[0]["labels"].pop(), "one answer for each query"),
        (lambda t: exchanges(t)[0].update(labels=None, scores="AAAA", dtype="<f4"), "damaged transcript"),
        (lambda t: t["candidates"][0]["settings"].update(size=float("nan")), "not a certdw transcript"),
    ],
)
def test_a_file_that_is_no_transcript_is_bad_input(audited, certdw, change, message):
    edit(change)
    assert message in certdw("audit", "thief.json", "--key", "k", "--commitment", "ab" * 32, status=2)
    assert "k: truncated, or not" in certdw("audit", "k", "--key", "k", "--commitment", "ab" * 32, status=2)


@pytest.mark.parametrize("place", ["owner.key", "owner.key/t.json", "."])
def test_a_transcript_overwrites_nothing_and_costs_no_query(key_file, place):
    with pytest.raises(InputError):
        api.verify(pytest.fail, key_file, transcript=place)
