import json
from dataclasses import replace

import numpy as np
import pytest
from toys import function, toy_data

from certdw.core.randomness import new_secret
from certdw.evidence.page import as_html
from certdw.method.calibration import Calibration
from certdw.method.verification import paper_test
from certdw.method.watermarking import SCHEMES, make_watermark
from certdw.protect.marking import Options, mark_dataset
from certdw.protect.report import as_json

honest = function()


def calibrated(pp=(0.3,) * 30, **options):
    key = mark_dataset(toy_data(), Options("hardened", seed=0, **options))[0]
    return replace(key, calibration=Calibration(pp, sigma=0.25, n_draws=256))


KEY = calibrated()


def thief(batch):
    return np.where(batch.std(axis=(1, 2, 3)) > 0.1, KEY.plan.target, honest(batch))


def test_a_thief_is_certified_by_the_finite_bound():
    result = paper_test(KEY, thief)
    assert (result.verdict, result.certified, result.wr, result.rho, result.stability) == ("trained-on", True, 1, 1, 1)
    assert result.wr_lower == pytest.approx(0.0001 ** (1 / 256)) and result.radius == pytest.approx(0.583, abs=0.001)
    assert result.trigger_size == pytest.approx(0.3, abs=0.01) and result.fpr_bound == 0.3
    assert json.loads(as_json(result))["plug_in_radius"] == pytest.approx(0.8525, abs=0.001)  # at 255.5 of 256 votes


def test_the_plug_in_certificate_can_hold_where_the_finite_one_does_not():
    result = paper_test(calibrated((0.9,) * 30), thief)
    assert (result.verdict, result.plug_in_certified, result.certified) == ("trained-on", True, False)


def test_an_honest_model_is_not_accused_and_every_query_is_counted():
    sent = []
    result = paper_test(KEY, lambda x: sent.append(len(x)) or honest(x))
    assert (result.verdict, result.certified, result.radius, result.queries) == ("not-shown", False, 0, sum(sent))


def test_a_thief_with_another_class_order_is_caught():
    assert paper_test(KEY, lambda x: (thief(x) * 3 + 1) % 10).verdict == "trained-on"


@pytest.mark.parametrize(
    "key, suspect, reason",
    [
        (calibrated((1.0,) * 30), thief, "saturated"),
        (calibrated((0.98,) * 30), thief, "saturated"),
        (calibrated((0.3,) * 10), thief, "too few"),
        (KEY, lambda x: np.where(thief(x) == 4, 5, thief(x)), "no image of the class"),
        (KEY, lambda x: np.full(len(x), KEY.plan.target), "near chance"),
    ],
)
def test_the_test_says_when_it_cannot_speak(key, suspect, reason):
    result = paper_test(key, suspect)
    assert (result.verdict, result.certified) == ("inconclusive", False) and reason in result.reason
    assert reason in as_html(result)


@pytest.mark.parametrize("channel, clipped", [("clipped", True), ("unclipped", False)])
def test_queries_take_the_keys_channel(channel, clipped):
    lowest = []
    paper_test(calibrated(channel=channel), lambda x: lowest.append(x.min()) or honest(x), n_draws=32)
    assert (min(lowest) >= 0) == clipped


def test_a_chosen_target_gets_only_the_bound_that_assumes_dominance():
    chosen = replace(
        KEY, plan=replace(KEY.plan, target=(KEY.plan.target + 2) % 10)
    )  # nor is that the secret's own draw
    result = paper_test(chosen, honest, n_draws=32)
    assert result.fpr_bound_random_target is None and result.fpr_bound == result.fpr_bound_dominance


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_secret_has_its_own_trigger_and_target(scheme):
    marks = [make_watermark(scheme, (9, 12, 1), 5, new_secret(seed)) for seed in range(30)]
    assert {mark.target for mark in marks} == set(range(5))
    assert len({mark.pattern.tobytes() for mark in marks}) > 20
