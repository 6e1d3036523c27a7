"""Uniform smoothing and ablation, from the commands and from a profile."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from clusters import cluster_here
from toys import function, save_npz, toy_data

from certdw.core.storage import InputError
from certdw.evidence.wording import certificate
from certdw.experiments.cache import read_rows, seal, write_rows
from certdw.experiments.grid import Grid
from certdw.experiments.profiles import load_profile
from certdw.experiments.studies import Study
from certdw.experiments.summary import judged, read_scores
from certdw.method.benign import calibrated
from certdw.method.calibration import Calibration
from certdw.method.keys import load_key, save_key
from certdw.protect import api
from certdw.protect.auditing import audit
from certdw.protect.judging import Asking, Candidate, judge
from certdw.protect.marking import Options, mark_dataset

honest = function()
HALF_WIDTH = 3**0.5  # of uniform noise with a deviation of 1
PROFILES = """[round]
based_on = smoke
datasets = toy
data = toy.npz
sigmas = 0.25
schemes = badnets
benign_models = 2
independent_models = 1
watermarked_models = 1
draws = 32
epochs = 1
[flat]
based_on = round
noise = uniform
"""


def uniform_key(scheme, **options):
    key = mark_dataset(toy_data(), Options(scheme, seed=0, channel="unclipped", **options))[0]
    return replace(key, calibration=Calibration((0.1,) * 30, sigma=2, n_draws=256, noise="uniform"))


def thief_of(key, sent):
    def thief(batch):
        sent.append(batch)
        return np.where(batch.std(axis=(1, 2, 3)) > 1, key.plan.target, honest(batch))

    return thief


@pytest.mark.parametrize("bound", [True, False])
def test_the_queries_carry_uniform_noise_and_the_radius_is_in_l1(bound):
    key = uniform_key("badnets", bound=bound)
    sent = []
    result = judge(key, [Candidate(thief_of(key, sent))], Asking())
    noise = sent[-1] - sent[-1].mean(0)
    assert noise.std() == pytest.approx(2, abs=0.05) and np.abs(sent[-1] - 0.5).max() <= 2 * HALF_WIDTH + 0.5
    assert (result.verdict, result.noise, result.certified) == ("trained-on", "uniform", True)
    assert result.radius == pytest.approx(4 * HALF_WIDTH * (result.wr_lower - 0.1))
    assert result.trigger_size == pytest.approx(np.abs(key.plan.pattern).sum(), rel=0.05)
    assert result.radius_grey_levels == pytest.approx(255 * result.radius / key.queries[0].size)
    assert 0 < result.repeat_radius < result.radius
    assert "in ℓ1" in certificate(result) and "ℓ2" not in certificate(result)


def test_a_trigger_that_is_small_in_l2_alone_is_not_certified():
    key = uniform_key("blended-noise")
    result = judge(key, [Candidate(thief_of(key, []))], Asking())
    assert result.verdict == "trained-on" and not result.certified and 0.6 < result.radius < result.trigger_size


def test_an_audit_draws_the_same_uniform_noise():
    key = uniform_key("badnets")
    save_key(key, "owner.key")
    result = judge(key, [Candidate(thief_of(key, []))], Asking(), transcript="run.json")
    assert not audit("run.json", "owner.key", result.commitment).failed


def test_calibrate_stores_the_noise_and_replaces_a_calibration_only_by_force(certdw):
    api.mark(save_npz("toy.npz", toy_data(400)), "release.npz", "key", scheme="hardened")
    command = "calibrate toy.npz --key key --sigma 0.3 --models 1 --draws 16 --epochs 1".split()
    assert "use gaussian, uniform, ablation" in certdw(*command, "--noise", "pink", status=2)
    certdw(*command)
    before = Path("key").read_bytes()
    assert "has a calibration already" in certdw(*command, "--noise", "uniform", status=2)
    assert Path("key").read_bytes() == before
    certdw(*command, "--noise", "uniform", "--force")
    assert load_key("key").calibration.noise == "uniform"
    assert json.loads(certdw("verify", "test_uniform_noise:honest", "--key", "key", "--json"))["noise"] == "uniform"


def test_a_profile_scores_the_same_models_under_uniform_noise():
    save_npz("toy.npz", toy_data(400))
    Path("settings.ini").write_text(PROFILES)
    with cluster_here() as scheduler:
        grids = {name: Grid(name, name, cache="cache", scheduler=scheduler) for name in ("round", "flat")}
        for grid in grids.values():
            grid.score_all()
    gaussian, uniform = (read_scores(f"{name}/scores.csv") for name in grids)
    assert gaussian.model.tolist() == uniform.model.tolist() and not set(gaussian.id) & set(uniform.id)
    assert "noise" not in gaussian and set(uniform.noise) == set(grids["flat"].write_summary().noise) == {"uniform"}
    assert uniform.r.max() > 4 * gaussian.r.max()
    with pytest.raises(InputError, match="Gaussian"):
        Study("attacks", grids["flat"]).settings()


def test_each_row_is_certified_by_its_own_noise():
    points = pd.DataFrame({"hits": [[990]] * 2, "n_draws": 1000, "r": 2.2, "sigma": 1.0, "noise": [None, "uniform"]})
    assert judged(points, 0.5).wca.tolist() == [True, False]


def test_a_table_holds_rows_of_both_noises():
    rows = [seal("a", {"pp": 0.5}), seal("b", {"pp": 0.5, "noise": "uniform"})]
    write_rows(Path("scores.csv"), rows)
    assert read_rows(Path("scores.csv")) == (rows, 0)


def test_an_unknown_noise_in_a_profile_is_refused():
    Path("settings.ini").write_text(PROFILES.replace("uniform", "unifrom"))
    with pytest.raises(InputError, match="did you mean uniform"):
        load_profile("flat")


def test_under_ablation_the_radius_is_in_pixels_and_an_audit_draws_the_same_noise():
    key = mark_dataset(toy_data(), Options("badnets", seed=0))[0]
    key = replace(key, calibration=Calibration((0.1,) * 30, sigma=0.9, n_draws=256, noise="ablation"))
    shares = []

    def thief(batch):
        shares.append(grey := np.isclose(batch, 128 / 255).all(1).mean((1, 2)))
        return np.where(grey > 0.5, key.plan.target, honest(batch))

    result = judge(key, [Candidate(thief)], Asking(), transcript="transcript.json")
    assert abs(shares[-1].mean() - 0.9) < 0.01 and result.trigger_size == 9 and result.certified
    assert 1 - 0.9**result.radius < result.wr_lower - result.tau < 1 - 0.9 ** (result.radius + 1)
    assert "that many pixels" in certificate(result)
    assert not audit("transcript.json", key, result.commitment).failed
    with pytest.raises(InputError, match="a share between 0 and 1"):
        calibrated(key, toy_data().x_test, toy_data().y_test, sigma=1.2, noise="ablation")
