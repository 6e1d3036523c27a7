"""No accusation from another model's answers, and no `not-shown` unless a working model was tested."""

import json
from pathlib import Path

import numpy as np
import pytest
from asking import quick_key, serving
from test_servers import Handler, state
from toys import function, memoriser

from certdw.datasets.data import as_batch, load
from certdw.protect import api
from certdw.protect.auditing import audit
from certdw.twins.testing.results import twins_test

key = pytest.fixture(scope="module", name="key")(quick_key)
PLAIN = {"range": (0, 1), "order": "rgb", "size": (12, 12)}


@pytest.fixture
def server(key):
    with serving(Handler, **state(key)) as server:
        yield server


@pytest.mark.parametrize("second", ["?model=b", "?model=a"])
def test_a_thiefs_answers_are_not_counted_against_the_model_in_his_place(certdw, key_file, server, second):
    flags = ["--key", key_file, "--json", "--channel-order", "rgb", "--no-certificate"]
    address = f"{server.root}/v2/models/m"
    assert "carries on" in certdw("verify", f"{address}?model=a", *flags, "--budget", 1000, status=2)
    server.model = function()  # it gives the thief's answers to clean images
    assert json.loads(certdw("verify", address + second, *flags))["verdict"] == "not-shown"
    assert len(list(Path().glob("*.journal"))) == (second == "?model=b")


def test_a_changing_serial_number_does_not_spoil_the_journal(key):
    n_sent = 0

    def suspect(batch):
        nonlocal n_sent
        n_sent += len(batch)
        return {"label": function(key)(batch), "serial": n_sent + np.arange(len(batch))}

    flags = {"certify": False, "journal": "journal", "range": (0, 1), "order": "rgb"}
    with pytest.raises(ValueError, match="carries on"):
        api.verify(suspect, key, budget=900, **flags)
    assert api.verify(suspect, key, **flags).queries > n_sent - 150


def turning(suspect, start, end=np.inf):
    """`suspect`, but for random scores between two counts of queries."""
    rng = np.random.default_rng(0)
    n_sent = 0

    def classify(batch):
        nonlocal n_sent
        n_sent += len(batch)
        answers = suspect(batch)
        return rng.permuted(answers, axis=answers.ndim - 1) if start < n_sent < end else answers

    return classify


@pytest.mark.parametrize("span", [(250, np.inf), (250, 800), (800, np.inf)])
def test_a_suspect_that_turns_to_noise_is_not_acquitted(marked, twins_key, span):
    honest = memoriser(load(marked / "data.npz"))
    assert api.verify(honest, twins_key, **PLAIN).verdict == "not-shown"
    result = api.verify(turning(honest, *span), twins_key, transcript="transcript", **PLAIN)
    assert result.verdict == "inconclusive" and "began to answer differently" in result.reason
    assert not audit("transcript", twins_key, result.commitment).failed


def only_on_clean(key, suspect, otherwise):
    clean = {image.tobytes() for image in as_batch(key.queries)}
    return lambda batch: suspect(batch) if batch[0].tobytes() in clean else otherwise(batch)


def test_answers_that_are_all_ties_or_all_wrong_acquit_nobody(marked, twins_key):
    thief = memoriser(load(marked / "release.npz"))
    rng = np.random.default_rng(0)
    suspects = {
        "constant": lambda batch: np.tile(np.arange(10.0), (len(batch), 1)),
        "random": lambda batch: rng.standard_normal((len(batch), 10)),
        "reversed": lambda batch: -thief(batch),
    }
    for name, otherwise in suspects.items():
        for ask in (lambda scores: scores, lambda scores: scores.argmax(1)):
            suspect = only_on_clean(twins_key, thief, otherwise)
            result = twins_test(twins_key, lambda batch, ask=ask, suspect=suspect: ask(suspect(batch)))
            assert result.verdict == "inconclusive" and "twins" in result.fault, name


@pytest.mark.parametrize("answer", [3, 99])
def test_one_answer_to_every_marked_query_acquits_nobody(key, answer):
    suspect = only_on_clean(key, function(key), lambda batch: np.full(len(batch), answer))
    result = api.verify(suspect, key, certify=False, search=False)
    assert result.verdict == "inconclusive" and "nearly every marked query" in result.reason


@pytest.mark.parametrize("jitter", [0, 1e-6])
def test_a_server_that_gives_both_twins_one_answer_is_caught_by_its_labels(marked, twins_key, jitter):
    data = load(marked / "release.npz")
    thief = memoriser(data)
    known = as_batch(data.x_train)
    rng = np.random.default_rng(0)

    def looking_up(batch):
        distances = np.array([np.square(known - image).mean((1, 2, 3)) for image in batch])
        found = distances.min(1)[:, None, None, None] < (16 / 255) ** 2
        return thief(np.where(found, known[distances.argmin(1)], batch)) + jitter * rng.random((len(batch), 10))

    result = twins_test(twins_key, looking_up)
    assert (result.verdict, result.answers) == ("trained-on", "labels")
