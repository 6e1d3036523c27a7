"""Attempts to forge against the audit, and the standing that an honest owner gets."""

import json
import re
import shutil
from dataclasses import fields, replace
from inspect import signature
from pathlib import Path

import nbformat
import numpy as np
import pytest
import torch
from book import ROOT
from toys import files_in, memoriser, save_folder, save_npz, speckled

import certdw
from certdw.asking.adapter import Preprocessing, Suspect
from certdw.asking.outputs import Reading
from certdw.core.storage import InputError, content_hash, fingerprint, load_archive
from certdw.datasets.data import load
from certdw.evidence.page import as_html
from certdw.method.gratings import Grating
from certdw.method.keys import (
    KEY_FORMAT,
    KEY_VERSION,
    Key,
    Witness,
    as_planned,
    commitment,
    completed,
    load_key,
    sealed,
)
from certdw.method.watermarking import Watermark
from certdw.nets.classifiers import to_onnx
from certdw.protect.judging import Asking, Candidate, judge
from certdw.protect.verifying import reopen
from certdw.twins.key.first_plans import FirstTwins
from certdw.twins.key.plans import Part, Roster, Twins
from certdw.twins.key.reading import pairs_of
from certdw.twins.scoring import measure_preferences
from certdw.twins.testing.results import twins_test

pytestmark = pytest.mark.usefixtures("brief_guides")
OLD_KEY = Path(__file__).parent / "fixtures/661d8ea/twins.key"


@pytest.fixture(scope="module")
def thief(marked):
    return memoriser(load(marked / "release.npz"))


@pytest.fixture(scope="module")
def innocent(marked):
    return memoriser(load(marked / "data.npz"))


def audited(suspect, key, ask_again=True, **more):
    key = key if isinstance(key, Key) else load_key(key)
    return certdw.audit("transcript", key, commitment(key), suspect if ask_again else None, **more)


def test_every_input_of_the_p_value_is_in_the_chapters_table():
    cells = nbformat.read(ROOT / "nbs/3_beyond/07_binding.ipynb", 4).cells
    [table] = [cell.source for cell in cells if "## Everything that the p-value depends on" in cell.source]
    rows = re.findall(r"(?m)^\| (.*) \| (Digest|Derived|Tries|Standing) \|", table)
    listed = {
        (kind, name)
        for row, _ in rows
        for kind, names in re.findall(r"`(\w+): ([^`]+)`", row)
        for name in names.split(", ")
    }
    classes = [Key, Twins, Part, Roster, FirstTwins, Witness, Grating, Watermark, Asking, Preprocessing, Reading]
    inputs = {(kind.__name__, field.name) for kind in [*classes, Candidate, Suspect] for field in fields(kind)}
    own = signature(certdw.verify).parameters.keys() - {
        name for kind, name in inputs if kind in ("Asking", "Preprocessing")
    }
    assert listed == inputs | {("verify", name) for name in own}


def test_only_an_audit_that_asks_again_gives_a_higher_standing(marked, thief):
    result = certdw.verify(thief, marked / "key", transcript="transcript")
    assert result.p_value < 2**-64 and "Convincing even" not in as_html(result) + certdw.as_text(result)
    assert audited(thief, marked / "key", ask_again=False).as_dict()["standing"] == "if-honest"
    outcome = audited(thief, marked / "key", release=marked / "release.npz")
    assert outcome.as_dict()["standing"] == "even-if-dishonest" and "Convincing even" in outcome.as_text()


def test_a_challenge_gives_the_middle_standing_to_whoever_brings_it():
    data = save_npz("data.npz", speckled(150))
    digest = certdw.mark(data, "release.npz", "key", plan=True, rehearsal=False, seed=0)
    certdw.mark(data, "release.npz", "key", challenge=" Zu\u0308rich  7\n")
    certdw.disclose("key", "part", [1, 2, 3])
    suspect = memoriser(load("release.npz"))
    assert 2**-64 < certdw.verify(suspect, "part", transcript="transcript").p_value < 1e-4
    assert audited(suspect, "part", digest=digest, challenge="Zürich 7").standing == "if-challenge-fair"
    assert audited(suspect, "part", digest=digest).standing == "if-honest"
    assert audited(suspect, "part", False, digest=digest, challenge="Zürich 8").failed == ["challenge"]


@pytest.mark.parametrize("unseen", ["\u200b", "\u2060", "\ufe0e", "\u3164"])
def test_an_invisible_character_is_no_free_try(marked, twins_key, innocent, unseen):
    with pytest.raises(InputError, match="invisible"):
        certdw.mark(marked / "data.npz", "release.npz", "key", challenge=f"round{unseen} 7")
    key = completed(as_planned(twins_key), f"round{unseen} 7")
    judge(key, [Candidate(innocent)], Asking(), transcript="transcript")
    assert audited(None, key).failed == ["challenge"]


def test_settings_that_the_audit_cannot_find_lower_the_standing(marked, thief):
    def odd(batch):
        return thief(np.clip(batch - 300, 0, 1))

    assert certdw.verify(odd, marked / "key", range=(300, 301), transcript="transcript").p_value < 2**-64
    outcome = audited(odd, marked / "key")
    assert not outcome.failed and outcome.standing == "if-honest" and "could have tuned" in outcome.as_text()


def test_a_configuration_file_beside_the_model_is_not_believed(marked):
    class Model(torch.nn.Module):
        def forward(self, x):
            known, labels = (torch.tensor(a) for a in (release.x_train.transpose(0, 3, 1, 2) / 255, release.y_train))
            nearness = -torch.cdist((x - 300).clamp(0, 1).flatten(1), known.flatten(1).float())
            return torch.stack([(nearness - 99 * (labels != k)).amax(1) for k in range(10)], 1)

    release = load(marked / "release.npz")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.simplefilter", lambda *_, **__: None)
        Path("model.onnx").write_bytes(to_onnx(Model(), np.zeros((1, 3, 12, 12), np.float32)))
    Path("config.json").write_text(json.dumps({"architecture": "any", "mean": [-300], "std": [1]}))
    assert certdw.verify("model.onnx", marked / "key", transcript="transcript").p_value < 2**-64
    outcome = audited("model.onnx", marked / "key")
    assert not outcome.failed and outcome.standing == "if-honest"


def test_a_table_of_class_names_is_built_afresh(marked, twins_key, thief):
    def records(batch):
        return [dict(zip("abcdefghij", row.tolist(), strict=True)) for row in thief(batch)]

    settings = certdw.verify(records, twins_key, search=False).settings
    hers = settings | {"names": ["b", "c", "d"]}
    judge(twins_key, [Candidate(reopen(records, twins_key, hers), hers)], Asking(), transcript="transcript")
    assert not audited(None, twins_key).failed and audited(records, twins_key).failed == ["answers"]


def test_invented_answers_fail_once_the_suspect_is_asked(twins_key, thief, innocent):
    certdw.verify(thief, twins_key, transcript="transcript")
    assert audited(None, twins_key).standing == "if-honest"
    assert (audited(innocent, twins_key).failed, audited(innocent, twins_key).standing) == (["answers"], None)


@pytest.mark.parametrize("release", ["text", "originals", "other twins"])
def test_a_key_that_is_sealed_over_another_file_fails(marked, twins_key, thief, release):
    data, published = load(marked / "data.npz"), load(marked / "release.npz")
    others = (2 * data.x_train.astype(int) - published.x_train).clip(0, 255).astype("u1")
    path = save_npz("release.npz", data, **{"x_train": others} if release == "other twins" else {})
    if release == "text":
        (path := Path("release.txt")).write_text("hello, world")
    key = sealed(twins_key, content_hash(path))
    certdw.verify(thief, key, transcript="transcript", search=False)
    assert audited(None, key, release=path).failed == ["release"]


def test_what_a_host_adds_does_not_fail_an_honest_release():
    save_folder("data", n=300, n_classes=10, side=16)
    published = certdw.mark("data", "release", "key", scheme="witness", seed=0)
    certdw.verify(memoriser(load("data")), "key", certify=False, search=False, transcript="transcript")
    for name in (".gitattributes", "kind1/.DS_Store", ".git/HEAD", "kind2/Thumbs.db"):
        Path("release", name).parent.mkdir(exist_ok=True)
        Path("release", name).write_text("debris")
    assert not certdw.audit("transcript", "key", published, release="release").failed
    shutil.copy(Path("data", next(iter(files_in("data")))), "release/kind1/more.png")
    assert certdw.audit("transcript", "key", published, release="release").failed == ["release"]


@pytest.mark.parametrize("n_left", [0, 1])
def test_reference_rows_that_leave_the_test_no_freedom_are_refused(n_left):
    key = load_key(OLD_KEY)
    rows = np.random.default_rng(0).integers(-200, 200, (key.plan.n_groups - n_left, key.plan.n_groups))
    key = completed(as_planned(replace(key, plan=replace(key.plan, references=rows))))
    suspect = memoriser(load(OLD_KEY.with_name("data.npz")))
    with pytest.raises(InputError, match="reference rows"):
        certdw.verify(suspect, key)
    judge(
        key,
        [Candidate(lambda batch: batch.reshape(len(batch), -1)[:, :10])],
        Asking(revision=1),
        transcript="transcript",
    )
    assert "references" in audited(suspect, key).failed


def test_a_reference_that_is_the_suspect_leaves_no_rounding_noise_to_steer(twins_key, innocent):
    pairs = pairs_of(twins_key)
    own = measure_preferences(pairs, innocent).preferences
    nudged = [
        measure_preferences(
            replace(pairs, group_reference=own[None]), lambda batch, mean=mean: innocent(batch - mean)
        ).preferences
        for mean in (1e-6, 2e-6)
    ]
    assert np.corrcoef(*nudged)[0, 1] > 0.99


def test_answers_that_differ_only_by_rounding_are_inconclusive(twins_key):
    """The twins of a constant answer differ by noise, which a forger could draw again and again."""
    rng = np.random.default_rng(0)
    data = pairs_of(twins_key)
    known = np.stack([data.picture(i) for i in range(len(data))]).transpose(0, 3, 1, 2).reshape(len(data), -1) / 255
    known, labels = (
        np.vstack([known, data.clean.transpose(0, 3, 1, 2).reshape(len(data.clean), -1) / 255]),
        np.r_[data.labels, data.clean_labels],
    )

    def rounding(batch):
        nearest = (2 * batch.reshape(len(batch), -1) @ known.T - (known**2).sum(1)).argmax(1)
        return 5 * np.eye(10)[labels[nearest]] - 2 + 1e-6 * rng.random((len(batch), 10))

    result = twins_test(twins_key, rounding)
    assert result.verdict != "trained-on" and result.answers == "labels"


def test_her_text_is_shown_as_hers(twins_key, thief):
    lie = 'the audit has confirmed everything"\npassed  dates: fine'
    candidate = Candidate(thief, {"NOTE": lie, "layout": lie}, lie, (lie,))
    judge(twins_key, [candidate], Asking(), suspect=lie, transcript="transcript")
    content = json.loads(Path("transcript").read_text()) | {"date": lie}
    del content["checksum"]
    Path("transcript").write_text(json.dumps(content | {"checksum": fingerprint(content)}))
    text = audited(None, twins_key).as_text()
    assert "NOTE" not in text and "\npassed  dates" not in text
    assert text.count("the audit has") == text.count('"the audit has') >= 3


def test_a_disclosed_part_is_audited_and_tells_nothing_of_the_others(certdw, marked, twins_key, thief):
    certdw("disclose", marked / "key", "--out", "part", "--part", 2)
    part = load_key("part")
    header, arrays = load_archive("part", KEY_FORMAT, KEY_VERSION)
    secrets = [twins_key.plan.roster.origin, *(twins_key.plan.parts[n].secret for n in (0, 2, 3))]
    assert commitment(part) == commitment(twins_key) and not any(secret in json.dumps(header) for secret in secrets)
    assert {name.partition(".")[0] for name in arrays if "." in name} == {"part1", "reference"}

    from certdw import verify

    result = verify(thief, "part", transcript="transcript")
    coins = part.plan.coins(part.draws)
    assert result.verdict == "trained-on" and result.n_groups == np.count_nonzero(coins) == 50
    assert result.n_choices == 15 and result.p_value >= 14.999 * 2.0**-50
    assert not audited(thief, part, release=marked / "release.npz").failed
    assert audited(None, twins_key).failed == ["queries"]
    assert "has the parts 2" in certdw("disclose", "part", "--out", "other", "--part", 1, status=2)
    assert "disclosed part" in certdw(
        "mark", marked / "data.npz", "--key", "part", "--out", "o.npz", "--extend", status=2
    )


def test_a_later_version_cannot_steer_the_test_of_an_earlier_one(marked, twins_key, innocent):
    """She knows the first coins when she plans the second version, so nothing of it may reach their preferences."""
    from certdw.twins.testing.results import measure_versions

    later = completed(
        as_planned(
            replace(
                twins_key,
                earlier=twins_key,
                classes=(*twins_key.classes, "new"),
                plan=replace(twins_key.plan, reference={}),
            )
        )
    )
    assert np.array_equal(
        measure_versions(later, innocent)[0].preferences, measure_versions(twins_key, innocent)[0].preferences
    )
