"""Forgeries that use versions, licensees and parts, and what each claim's standing rests on."""

import json
import shutil
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from toys import memoriser, save_npz, speckled

import certdw
from certdw.core.storage import InputError, fingerprint
from certdw.datasets.data import load
from certdw.method.keys import as_planned, completed, load_key, save_key
from certdw.protect import judging
from certdw.twins.key.reading import pairs_of
from certdw.twins.pairs import twins_of
from certdw.twins.testing.results import measure_versions
from certdw.twins.testing.sign_flips import agreement_tail, quantise

pytestmark = pytest.mark.usefixtures("brief_guides")
OLD_KEY = Path(__file__).parent / "fixtures/661d8ea/twins.key"


@pytest.fixture(scope="module")
def innocent(marked):
    return memoriser(load(marked / "data.npz"))


@pytest.fixture
def here(marked):
    shutil.copytree(marked, ".", dirs_exist_ok=True)


def audited(suspect, key="key", **more):
    result = certdw.verify(suspect, key, transcript="transcript")
    return result, certdw.audit("transcript", key, result.commitment, suspect, **more)


def with_redrawn_versions(key, suspect, n_versions, n_tries):
    """Each new version repeats the first one's pairs, and has the coins that suit the suspect best of so many tries."""
    liking = quantise(measure_versions(key, suspect)[0].preferences)
    for _ in range(n_versions):
        planned = as_planned(replace(key, earlier=key))
        tried = (completed(planned, f"try {n}") for n in range(n_tries))
        key = max(tried, key=lambda one: one.plan.coins(one.draws) @ liking)
    return key


def test_the_gains_of_redrawn_versions_give_no_standing(twins_key, innocent):
    result, outcome = audited(innocent, with_redrawn_versions(twins_key, innocent, 16, 300))
    assert result.p_value < 2**-64 and result.forgery_bits < 20
    assert not outcome.failed and outcome.standing == "if-honest"


def test_a_challenge_covers_only_the_version_that_it_completed(marked, twins_key, innocent):
    first = completed(as_planned(twins_key), "round 7")
    public = {"digest": first.digest, "challenge": "round 7"}
    result, outcome = audited(innocent, with_redrawn_versions(first, innocent, 5, 300), **public)
    assert result.verdict == "trained-on" and not outcome.failed and outcome.standing == "if-honest"


def test_an_honest_owner_keeps_her_standing_when_her_data_grows():
    digest = certdw.mark(save_npz("1.npz", speckled(150)), "v1.npz", "key", plan=True, rehearsal=False, seed=0)
    certdw.mark("1.npz", "v1.npz", "key", challenge="round 7")
    data = speckled(150)
    more = {"x_train": np.concatenate([data.x_train, 255 - data.x_train[:20]]), "y_train": np.arange(170) % 10}
    certdw.mark(save_npz("2.npz", data, **more), "v2.npz", "key", extend=True, seed=0)
    certdw.disclose("key", "part", [1, 2, 3])
    result, outcome = audited(memoriser(load("v2.npz")), "part", digest=digest, challenge="round 7")
    assert result.n_versions == 2 and outcome.standing == "if-challenge-fair"


def test_an_unbound_version_can_be_neither_extended_nor_hidden(here, twins_key, innocent):
    unbound = replace(twins_key, bound=False, release_sha256=None)
    save_key(unbound, "key", overwrite=True)
    with pytest.raises(InputError, match="not bound"):
        certdw.mark("data.npz", "v2.npz", "key", extend=True)
    hidden = completed(as_planned(replace(twins_key, earlier=unbound)))
    for use in (
        lambda: certdw.verify(innocent, hidden),
        lambda: save_key(hidden, "hidden") or certdw.trace("data.npz", "hidden"),
    ):
        with pytest.raises(InputError, match="not bound to it in version 1"):
            use()
    with pytest.MonkeyPatch.context() as patch:  # her own program skips the check
        for module in ("results", "claims"):
            patch.setattr(f"certdw.twins.testing.{module}.check_versions", lambda key: None)
        judging.judge(hidden, [judging.Candidate(innocent)], judging.Asking(), transcript="transcript")
    assert certdw.audit("transcript", hidden, certdw.commitment(hidden)).failed == ["queries"]


def test_each_version_shows_the_same_parts(twins_key, innocent):
    first = replace(twins_key, plan=twins_key.plan.showing({0}))
    with pytest.raises(InputError, match="other parts .* in version 1"):
        certdw.verify(innocent, completed(as_planned(replace(twins_key, earlier=first))))


def test_a_name_that_was_searched_for_gets_no_standing_from_a_real_thief(marked):
    certdw.mark(marked / "data.npz", "release.npz", "key", rehearsal=False, level=0.01, seed=0)
    key = load_key("key")
    thief = memoriser(load("release.npz"))
    liking = quantise(measure_versions(key, thief)[0].preferences)
    tail = agreement_tail(np.abs(liking))
    names = (f"Birch, order {n}" for n in count())
    name = next(one for one in names if tail[np.maximum(key.plan.coins(key.draws, one) * liking, 0).sum()] < 0.002)
    certdw.mark(marked / "data.npz", "birch.npz", "key", licensee=name)
    result, outcome = audited(thief)
    assert outcome.standing == "even-if-dishonest" and outcome.licensees.get(name, "if-honest") == "if-honest"
    assert outcome.licensees.keys() == {row["name"] for row in result.licensees if row["named"]} == {name}
    assert all("if-honest" in line for line in outcome.as_text().splitlines() if name in line)


def test_a_real_leak_gives_its_licensee_a_standing_of_his_own(here):
    for name in ("Acme", "Birch"):
        certdw.mark("data.npz", f"{name}.npz", "key", licensee=name)
    thief = memoriser(load("Acme.npz"))
    outcome = audited(thief)[1]
    assert outcome.as_dict()["licensees"] == [{"name": "Acme", "standing": "even-if-dishonest"}]
    assert certdw.audit("transcript", "key", outcome.result.commitment).licensees == {"Acme": "if-honest"}

    certdw.disclose("key", "all", [1, 2, 3, 4], ["Acme"])
    for key in ("all", "key"):  # the transcript was made before the disclosure
        assert not certdw.audit("transcript", key, outcome.result.commitment, release="Acme.npz").failed
    certdw.disclose("key", "none", [1, 2, 3, 4])
    assert "2 licensed copies were not tested" in certdw.as_text(certdw.verify(thief, "none"))


@pytest.mark.parametrize("claim", [{"forgery_bits": 99.0}, {"n_copies": -5}, {"disclosures": [7]}, {"licensees": [{}]}])
def test_a_transcript_with_an_edited_claim_fails(twins_key, innocent, claim):
    published = certdw.verify(innocent, twins_key, search=False, transcript="transcript").commitment
    content = json.loads(Path("transcript").read_text())
    del content["checksum"]
    content["result"] |= claim
    Path("transcript").write_text(json.dumps(content | {"checksum": fingerprint(content)}))
    assert certdw.audit("transcript", twins_key, published).failed == ["verdict"]


def test_a_disclosed_part_frames_no_licensee(here):
    certdw.mark("data.npz", "birch.npz", "key", licensee="Birch")
    certdw.disclose("key", "part", [1])
    part = load_key("part")
    pairs, coins = pairs_of(part), part.plan.coins(part.draws, "Birch")
    Path("found").mkdir()
    for i in range(len(pairs)):
        twins = twins_of(pairs.picture(i), pairs.code(i, pairs.shape))
        Image.fromarray(twins[int(coins[pairs.groups[i]] < 0)]).save(f"found/{i}.png")
    data = load("data.npz")
    planted = np.stack([Image.open(f"found/{i}.png") for i in range(len(pairs))])
    twin_of = {pairs.picture(i).tobytes(): twin for i, twin in enumerate(planted)}
    model = memoriser(replace(data, x_train=np.stack([twin_of.get(x.tobytes(), x) for x in data.x_train])))
    for result, text in [
        (one := certdw.trace("found", "key"), one.as_text()),
        (one := certdw.verify(model, "key"), certdw.as_text(one)),
    ]:
        [row] = result.licensees
        assert row["p_value"] < 1e-4 and not row["named"] and "disclosed" in text and "Birch" not in text
    assert certdw.trace("birch.npz", "key").licensees[0]["named"]
