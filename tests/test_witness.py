import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom
from toys import function, toy_data

from certdw.core.randomness import new_secret
from certdw.core.storage import InputError
from certdw.evidence.page import as_html
from certdw.method.gratings import witness_target
from certdw.method.witness import exact_p_value, n_witness_queries, witness_radius, witness_test, worst_p_value
from certdw.protect.marking import Options, mark_dataset
from certdw.protect.report import as_json


def with_secret(key, seed):
    """The same marks and queries, with another secret's targets."""
    secret = new_secret(seed)
    marks = tuple(replace(mark, target=witness_target(secret, i, 10)) for i, mark in enumerate(key.marks))
    return replace(key, secret=secret, plan=replace(key.plan, marks=marks))


def test_a_thief_is_caught_and_certified(key):
    sent, thief = [], function(key)
    result = witness_test(key, lambda x: sent.append(len(x)) or thief(x), seed=0)
    assert (result.verdict, result.certified, result.queries) == ("trained-on", True, sum(sent))
    assert result.p_value == pytest.approx(2e-8) and 0 < result.radius < 0.25 * 2.4


def test_skipping_the_certificate_does_not_lower_the_p_value(key):
    result = witness_test(key, function(key), certify=False)
    assert result.p_value == pytest.approx(2e-8) and (result.certified, result.radius) == (False, 0)


def test_the_thief_of_another_release_is_not_accused(key):
    assert {witness_test(with_secret(key, s), function(key), False).verdict for s in range(2, 8)} == {"not-shown"}


def test_the_queries_do_not_depend_on_the_targets(key):
    def queries(key):
        sent = []
        witness_test(key, lambda x: sent.append(x.tobytes()) or thief(x), seed=0)
        return sent

    thief, other = function(key), with_secret(key, 2)
    assert [mark.target for mark in other.marks] != [mark.target for mark in key.marks]
    assert queries(other) == queries(key)


def test_targets_that_were_chosen_by_hand_are_refused(key):
    with pytest.raises(InputError, match="do not come from its secret"):
        witness_test(replace(with_secret(key, 2), secret=key.secret), function())


@pytest.mark.parametrize(
    "answer",
    [
        lambda labels: (7 * labels + 3) % 10,
        lambda labels: np.where(labels < 2, 1 - labels, labels),
        lambda labels: labels + 500,
        lambda labels: [f"class {k}" for k in labels],
        lambda labels: [b"Klasse %d" % (9 - k) for k in labels],
        lambda labels: np.eye(1000)[37 * labels],
    ],
)
def test_any_class_order_and_form_of_answer(key, answer):
    thief, honest = function(key), function()
    result = witness_test(key, lambda x: answer(thief(x)), certify=False)
    assert (result.verdict, result.clean_accuracy) == ("trained-on", 1)
    assert witness_test(key, lambda x: answer(honest(x)), certify=False).verdict == "not-shown"


def test_a_suspect_near_chance_is_inconclusive(key):
    rng, honest = np.random.default_rng(0), function()
    for suspect in [lambda x: np.zeros(len(x)), lambda x: rng.integers(10, size=len(x)), lambda x: honest(x / 255)]:
        result = witness_test(key, suspect)
        assert (result.verdict, result.queries) == (
            "inconclusive",
            n_witness_queries(key, False),
        ) and "--range" in result.reason


def test_a_suspect_that_only_guesses_on_clean_images_gets_its_p_value_but_no_verdict(key):
    thief = function(key)
    result = witness_test(key, lambda x: np.where(x.std(axis=(1, 2, 3)) > 0.03, thief(x), 0))
    assert (result.verdict, result.certified) == ("inconclusive", False) and result.p_value < 1e-6


@pytest.mark.parametrize("n_classes", [2, 3, 10, 43, 200])
def test_every_key_can_reach_the_level_within_ten_thousand_queries(n_classes):
    key = mark_dataset(toy_data(2000, 4400, n_classes), Options("witness", seed=0))[0]
    assert 2 * n_classes ** -len(key.marks) <= 1e-6 and n_witness_queries(key, certify=False) <= 10_000
    assert key.rate <= 0.08


def test_without_a_seed_every_secret_is_new():
    assert len({mark_dataset(toy_data(), Options("witness"))[0].secret for _ in range(3)}) == 3


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(st.integers(60, 200), min_size=2, max_size=6), st.integers(2, 6), st.integers(0, 99))
def test_no_spread_of_the_other_votes_beats_the_worst_case(hits, n_classes, seed):
    rng = np.random.default_rng(seed)
    table = np.array([[n, *rng.multinomial(200 - n, rng.dirichlet([0.5] * (n_classes - 1)))] for n in hits])
    assert exact_p_value(table, [0] * len(hits)) <= worst_p_value(np.array(hits), 200, n_classes, 0.25, 0) + 1e-12


def test_weak_marks_certify_nothing():
    assert witness_radius(np.array([300] * 8), 1024, 10, 0.25, 1e-4) == 0
    assert witness_radius(np.array([1024] * 3 + [0] * 5), 1024, 10, 0.25, 1e-4) == 0


def test_all_or_nothing_marks_give_the_binomial_tail():
    votes = 50 * np.eye(10, dtype=int)[[0] * 6 + [1] * 2]
    assert exact_p_value(votes, [0] * 8) == pytest.approx(binom.sf(5, 8, 0.1))


def test_the_report_tells_nothing_of_the_targets(key):
    """Two keys with different targets give the same page, but for the commitment."""
    first, second = (witness_test(k, function(k), certify=False) for k in (key, with_secret(key, 2)))
    assert first.commitment in as_html(first) and key.secret not in as_html(first)
    shown = [json.loads(as_json(result)) for result in (first, second)]
    assert {name for name in shown[0] if shown[0][name] != shown[1][name]} <= {"commitment", "shares"}
    assert all(list(row[1:]) == sorted(row[1:], reverse=True) for row in first.shares)
