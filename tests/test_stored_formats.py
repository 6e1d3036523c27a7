"""Files that a release wrote must open in every later one. The fixtures are never regenerated."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from toys import function

from certdw.asking.adapter import Preprocessing
from certdw.asking.outputs import Reading
from certdw.core.replacing import check_output
from certdw.core.storage import InputError, read_arrays
from certdw.core.stored import attributes
from certdw.datasets.listing import Hints
from certdw.experiments import cache
from certdw.experiments.grid import Grid
from certdw.experiments.scoring import plan
from certdw.experiments.summary import read_scores, summarise
from certdw.method.calibration import Calibration
from certdw.method.gratings import Grating
from certdw.method.keys import KEY_VERSION, commitment, load_key
from certdw.method.verification import PaperResult
from certdw.method.witness import WitnessResult
from certdw.nets.training import Recipe
from certdw.protect import api
from certdw.protect.auditing import audit
from certdw.publishing.opening import open_source
from certdw.twins.testing.results import TwinsResult
from certdw.twins.tracing.copies import release_check

V1 = Path(__file__).parent / "fixtures/6948741"
V2 = Path(__file__).parent / "fixtures/661d8ea"


def test_a_witness_key_of_version_1():
    key = load_key(V1 / "witness.key")
    assert commitment(key) == "aba406102eff7b547a74ec01a05527a8e663e298de87bfc758bb996f8c70e6ec"
    assert api.verify(function(key), V1 / "witness.key", order="rgb").p_value == pytest.approx(2e-8)


def test_a_calibrated_key_of_version_1():
    key = load_key(V1 / "calibrated.key")
    assert commitment(key) == "367cc70810b73f8d2301ecaea7d31005429497f6212712e35017ca236e022eff"
    assert (key.plan.target, key.random_targets, len(key.calibration.pp)) == (7, True, 30)
    result = api.verify(function(), V1 / "calibrated.key")
    assert (result.verdict, result.tau, result.sigma) == ("not-shown", 0.33, 0.25)


def test_a_score_table_of_version_1():
    scores = read_scores(V1 / "scores.csv")
    summary = summarise(scores)
    assert len(scores) == 10 and summary.tau[0] == sorted(scores.query("scheme == 'benign'").pp)[4]
    for row in scores.itertuples():
        assert row.pp == max(row.clean_total) / sum(row.clean_total)
        assert all(probe["wr"] == min(probe["hits"]) / row.n_draws for probe in row.probes)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"version": KEY_VERSION + 1}, "newer release"),
        ({"rate": 0.5}, "does not match its commitment"),
        ({"witness": 1}, "damaged"),
    ],
)
def test_an_edited_or_newer_key_is_refused(change, message):
    arrays = read_arrays(V1 / "witness.key")
    header = json.dumps(json.loads(arrays["certdw_header"].tobytes()) | change).encode()
    np.savez("edited.npz", **arrays | {"certdw_header": np.frombuffer(header, np.uint8)})
    with pytest.raises(InputError, match=f"edited.npz.*{message}"):
        load_key("edited.npz")


def test_no_damaged_byte_gives_another_key():
    whole, expected = (V1 / "calibrated.key").read_bytes(), load_key(V1 / "calibrated.key")
    for place in range(0, len(whole), 97):
        Path("k").write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            key = load_key("k")
        except InputError:
            continue
        assert (commitment(key), key.calibration) == (commitment(expected), expected.calibration)


def test_newer_scores_are_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cache, "SCORES_VERSION", 2)
        cache.write_rows(Path("scores.csv"), [cache.seal("id", {"dataset": "toy"})])
    with pytest.raises(InputError, match="scores.csv.*newer release"):
        read_scores("scores.csv")


def copied(release, *names):
    """Git keeps no permissions but the executable bit, and a key's files must be private."""
    for name in names:
        (shutil.copytree if (release / name).is_dir() else shutil.copy)(release / name, name)
        Path(name).chmod(0o700)


@pytest.mark.parametrize(
    "release, key, flags", [(V1, "small.key", ""), (V2, "witness.key", "--channel-order rgb --range 0,1")]
)
def test_a_journal_resumes(certdw, release, key, flags):
    copied(release, key, "thief.onnx", "unfinished.journal")
    command = f"verify thief.onnx --key {key} --no-certificate --json {flags}".split()
    with closing(sqlite3.connect("unfinished.journal")) as journal:
        [n_stored] = journal.execute("SELECT COUNT(*) FROM answers").fetchone()
    fresh = json.loads(certdw(*command))
    resumed = json.loads(certdw(*command, "--journal", "unfinished.journal", "--budget", fresh["queries"] - 10))
    assert n_stored > 50 and resumed["p_value"] <= fresh["p_value"] < 1e-7 and not Path("unfinished.journal").exists()


def test_a_result_and_an_audit_keep_every_field_of_version_1(certdw):
    old = json.loads((V1 / "result.json").read_text())
    copied(V1, "thief.onnx")
    new = json.loads(
        certdw("verify", "thief.onnx", "--key", V1 / "small.key", "--no-certificate", "--json", "--no-search")
    )
    assert {name: new[name] for name in old} == old | {"queries": new["queries"]}

    old = json.loads((V2 / "audit.json").read_text())
    new = audit(V2 / "witness-transcript.json", V2 / "witness.key", old["result"]["commitment"]).as_dict()
    assert new["passed"] and old.keys() <= new.keys() and old["result"].keys() <= new["result"].keys()


@pytest.mark.parametrize("answers", ["scores", "labels"])
def test_a_twins_transcript_of_version_1_is_audited_by_the_test_that_made_it(answers):
    claimed = json.loads((V2 / f"focus-{answers}.json").read_text())["result"]
    found = audit(
        V2 / f"focus-{answers}.json",
        V2 / "focus.key",
        claimed["commitment"],
        V2 / "focus-thief.onnx",
        V2 / "focus-release.npz",
    )
    assert not found.failed and found.result.p_value == pytest.approx(claimed["p_value"])


@pytest.mark.parametrize(
    "name, has_work", [("planned.key", True), ("planned.key", False), ("planned-badnets.key", False)]
)
def test_a_planned_key_takes_its_challenge(name, has_work, caplog):
    copied(V2, name, "data.npz", *[f"{name}.certdw-work"] * has_work)
    planned = load_key(name)
    api.mark("data.npz", "release.npz", name, challenge="block 900000")
    if planned.scheme == "twins":
        assert ("is gone" in caplog.text) != has_work
        assert release_check(load_key(name), Path("release.npz"), None).status == "passed"
    assert (load_key(name).secret, load_key(name).challenge) == (planned.secret, "block 900000")
    assert not np.array_equal(np.load("release.npz")["x_train"], np.load("data.npz")["x_train"])


def test_a_key_with_uniform_noise():
    calibration = load_key(V2 / "uniform.key").calibration
    assert (calibration.noise, calibration.sigma, len(calibration.pp)) == ("uniform", 0.3, 2)


def test_a_key_of_version_1_finds_its_images_in_folders_that_are_now_read_otherwise():
    shutil.unpack_archive(V1 / "folders.zip", "data")
    key = load_key(V1 / "folders.key")
    found, labels = api._test_part("data", key, Hints())
    assert np.array_equal(found[key.query_indices], key.queries) and np.array_equal(
        labels[key.query_indices], key.labels
    )
    assert len(found) != open_source("data", Hints("folders")).test.sum()


@pytest.mark.parametrize("release", [V1, V2])
def test_a_grid_of_an_earlier_release_has_nothing_left_to_compute(release):
    copied(release, "grid")
    grid = Grid("tiny", "grid", "grid/settings.ini")
    _, jobs = grid.work(grid.chosen(), plan)["toy"]
    assert {row for job in jobs for row in job.row_ids} == set(read_scores("grid/scores.csv").id)


def test_the_cache_of_version_1_opens():
    copied(V1, "grid")
    [file] = Path("grid/cache/models").iterdir()
    assert len(cache.Cache("grid/cache").weights(file.stem)) > 4


def test_a_benchmark_of_version_1_is_known_as_one():
    check_output(V1 / "bench.json", "benchmark")
    with pytest.raises(InputError, match="--force"):
        check_output(V1 / "bench.json", "transcript")


@pytest.mark.parametrize(
    "kind, cls",
    {
        "recipe": Recipe,
        "preprocessing": Preprocessing,
        "reading": Reading,
        "calibration": Calibration,
        "grating": Grating,
        "twins result": TwinsResult,
        "witness result": WitnessResult,
        "paper result": PaperResult,
    }.items(),
)
def test_no_attribute_is_left_out_of_its_stored_format(kind, cls):
    derived = {name for name in dir(cls) if isinstance(getattr(cls, name), property)}
    assert {field.name for field in fields(cls)} - {"example"} == set(attributes(kind).values()) - derived
