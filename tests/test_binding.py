"""A new key's draws follow from all the rest of it, and it can be made in two steps."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from toys import files_in, function, save_folder, save_npz, toy_data

from certdw.core.randomness import KeyedGaussian, new_secret
from certdw.core.storage import InputError, content_hash, read_arrays
from certdw.evidence.page import as_html
from certdw.method import keys
from certdw.method.keys import as_planned, commitment, completed, load_key, save_key
from certdw.method.witness import witness_test
from certdw.protect import api, marking
from certdw.protect.judging import Asking, Candidate, judge
from certdw.protect.marking import Options, mark_dataset
from certdw.protect.report import as_text

V1 = Path(__file__).parent / "fixtures/6948741"
MARK = "mark data.npz --out release.npz --key k --scheme witness".split()


def with_plan(key, **changes):
    return replace(key, plan=replace(key.plan, **changes))


EDITS = {
    "secret": lambda key: replace(key, secret=new_secret(5)),
    "classes": lambda key: replace(key, classes=("renamed", *key.classes[1:])),
    "labels": lambda key: replace(key, labels=key.labels[::-1]),
    "queries": lambda key: replace(key, queries=key.queries ^ 1),
    "indices": lambda key: replace(key, query_indices=key.query_indices + 1),
    "rate": lambda key: replace(key, rate=0.5),
    "level": lambda key: with_plan(key, level=0.01),
    "gains": lambda key: with_plan(key, gains=(1.0,)),
    "sigma": lambda key: with_plan(key, sigma=0.3),
    "n_draws": lambda key: with_plan(key, n_draws=1025),
    "phases": lambda key: with_plan(key, phases=key.plan.phases + 1e-9),
    "order": lambda key: with_plan(key, marks=key.marks[::-1]),
    "strength": lambda key: with_plan(key, marks=tuple(replace(mark, strength=0.2) for mark in key.marks)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_any_edit_draws_afresh(key, edit):
    edited = EDITS[edit](key)
    assert key.bound and not edited.bound
    drawn = completed(as_planned(edited))
    assert drawn.bound and drawn.draws != key.draws and commitment(drawn) != commitment(key)
    assert [mark.target for mark in drawn.marks] != [mark.target for mark in key.marks]


def test_targets_that_are_written_into_the_file_are_ignored(key, key_file):
    arrays = read_arrays(key_file)
    header = json.loads(arrays["certdw_header"].tobytes())
    for mark in header["witness"]["marks"]:
        mark["target"] = 3
    np.savez("edited.npz", **arrays | {"certdw_header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    assert load_key("edited.npz").marks == key.marks


def test_a_key_that_is_edited_in_memory_gives_no_verdict(key):
    edited = with_plan(key, n_draws=64)
    save_key(edited, "edited.key")
    for given in (edited, "edited.key"):
        with pytest.raises(InputError, match="was edited"):
            api.verify(function(key), given)


def test_the_keys_of_version_1_can_still_be_made():
    """The commitments are those that version 0.1 gave for these seeds."""
    made = [mark_dataset(toy_data(), Options(scheme, seed=0, bound=False))[0] for scheme in ("witness", "hardened")]
    assert [commitment(key)[:16] for key in made] == ["ec93b40eb247dd2a", "eba2468c49a2129f"]
    save_key(made[0], "k")
    assert "binding" not in json.loads(read_arrays("k")["certdw_header"].tobytes())


def test_the_digest_is_computed_once(key_file, monkeypatch):
    loaded = load_key(key_file)
    sizes = []
    fingerprint = keys.fingerprint
    monkeypatch.setattr(keys, "fingerprint", lambda header, *a: sizes.append(len(a)) or fingerprint(header, *a))
    api.verify(function(), loaded, certify=False, commitment=commitment(loaded))
    assert sizes and not any(sizes)


def test_no_seed_changes_the_queries_of_a_bound_key(key):
    def run(seed):
        sent = hashlib.sha256()
        result = judge(small, [Candidate(lambda x: sent.update(x.tobytes()) or honest(x))], Asking(seed=seed))
        return sent.digest(), result

    small = completed(as_planned(with_plan(key, n_draws=32)))
    honest = function()
    assert run(1) == run(2) == run(None) and run(1)[1].seed is None


def test_an_old_key_records_its_seed_and_says_that_it_is_not_bound():
    old = load_key(V1 / "witness.key")
    result = api.verify(function(old), old, search=False)
    assert result.bound is False and result.forgery_bits == 0 and "not bound" in as_text(result)
    assert "convincing only if the owner was honest" in as_html(result)
    assert api.verify(function(old), old, search=False, seed=result.seed) == result


def test_the_queries_are_the_same_on_another_processor(key):
    save_key(completed(as_planned(with_plan(key, n_draws=256))), "owner.key")
    program = """
import hashlib, sys
import numpy as np
from certdw.method.keys import load_key
from certdw.method.witness import keyed_votes, plain_votes
key, sent = load_key("owner.key"), hashlib.sha256()
asked = (lambda x: sent.update(x.tobytes()) or np.zeros(len(x), int)), key.queries, key.plan, 10
plain_votes(*asked, np.float64), keyed_votes(*asked, key.draws)
digest = sent.hexdigest()
"""
    features = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    plain = {"ATEN_CPU_CAPABILITY": "default", "NPY_DISABLE_CPU_FEATURES": " ".join(features)}
    command = [sys.executable, "-c", program + "print(digest)"]
    there = subprocess.run(command, env=os.environ | plain, capture_output=True, text=True, check=True).stdout
    here = {}
    exec(program, here)
    assert there.strip() == here["digest"]


def test_the_noise_never_changes():
    """Transcripts that exist must replay in every later release."""
    noise = KeyedGaussian(new_secret(0), "noise 0", 0.25).sample((2, 3))
    assert noise.ravel().tolist() == pytest.approx(
        [-0.380603, 0.020384, -0.250224, -0.214005, 0.154334, -0.188948], abs=1e-6
    )


def test_no_key_says_trained_on_above_one_percent(key, certdw):
    save_npz("data.npz")
    assert "at most 0.01" in certdw(*MARK, "--level", 0.5, status=2)
    lax = completed(as_planned(with_plan(key, level=0.5, marks=key.marks[:2])))
    result = witness_test(lax, function(lax), certify=False)
    assert (result.verdict, result.level) == ("not-shown", 0.01) and result.p_value == pytest.approx(0.02)


def test_large_data_carries_enough_marks_for_a_sceptic():
    key = marking.make_key(
        Options("witness", seed=0), toy_data().classes, 100_000, toy_data().y_test, toy_data().x_test.__getitem__
    )
    assert len(key.marks) == 22 and 2 * 10.0 ** -len(key.marks) < 2**-64


# In two steps.


@pytest.mark.parametrize("scheme", ["witness", "hardened"])
def test_a_plan_and_its_challenge(certdw, scheme):
    save_npz("data.npz")
    printed = certdw(*MARK, "--plan", "--scheme", scheme, "--rate", 0.1)
    planned = load_key("k")
    assert planned.digest in printed and not os.path.exists("release.npz")
    with pytest.raises(InputError, match="only planned"):
        api.verify(function(), "k")
    printed = certdw(*MARK[:-2], "--challenge", "round 7: é\n猫")
    key = load_key("k")
    assert (key.bound, key.digest, key.challenge, key.rate) == (True, planned.digest, "round 7: é 猫", 0.1)
    assert commitment(key) in printed and os.stat("k").st_mode & 0o777 == 0o600
    assert key.release_sha256 == hashlib.sha256(Path("release.npz").read_bytes()).hexdigest()
    assert key.draws != completed(planned, "round 8").draws


@pytest.mark.parametrize(
    "command, message",
    [
        ("data.npz --key gone --challenge x", "completes a key that --plan wrote"),
        ("data.npz --key done --challenge x", "already complete"),
        ("data.npz --key k --challenge x --plan", "two steps"),
        ("data.npz --key k --challenge=", "empty"),
        ("data.npz --key k --challenge x --rate 0.2", "another rate"),
        ("data.npz --key k --challenge x --scheme hardened", "another scheme"),
        ("other.npz --key k --challenge x", "not the data"),
        ("data.npz --key k --plan", "already exists"),
        ("data.npz --key k", "already exists"),
    ],
)
def test_a_second_step_that_does_not_fit_changes_nothing(certdw, key, command, message):
    save_npz("other.npz", x_train=toy_data().x_train[::-1])
    api.mark(save_npz("data.npz"), "release.npz", "k", plan=True, scheme="witness")
    save_key(key, "done")
    before = files_in(".")
    assert message in certdw("mark", "--out", "release.npz", *command.split(), status=2)
    assert files_in(".") == before


def test_a_plan_survives_a_second_step_that_fails(monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    api.mark(save_npz("data.npz"), "release.npz", "k", plan=True, scheme="witness")
    before = files_in(".")
    monkeypatch.setattr(marking, "save_key", full_disk)
    with pytest.raises(OSError, match="No space"):
        api.mark("data.npz", "release.npz", "k", challenge="x")
    assert files_in(".") == before


@pytest.mark.skipif(not shutil.which("sha256sum"), reason="needs coreutils")
def test_a_folder_is_hashed_as_the_manual_says():
    save_folder("data", "{label}/{i} é.png", n=400, side=8)
    api.mark("data", "release", "k", scheme="witness")
    recipe = "find . -type f -printf '%P\\0' | LC_ALL=C sort -z | xargs -0 sha256sum --zero | sha256sum"
    by_hand = subprocess.run(recipe, shell=True, cwd="release", capture_output=True, text=True, check=True).stdout
    assert load_key("k").release_sha256 == by_hand[:64] == content_hash("release") != content_hash("data")


@pytest.mark.parametrize(
    "given, message", [("ab" * 32, "does not match"), ("", "64 hex"), (None, "digest of its plan")]
)
def test_verify_refuses_another_commitment_before_any_query(key, key_file, given, message):
    with pytest.raises(InputError, match=message):
        api.verify(pytest.fail, key_file, commitment=key.digest if given is None else given)
    assert api.verify(function(), key_file, certify=False, commitment=f" {commitment(key).upper()}\n").bound
