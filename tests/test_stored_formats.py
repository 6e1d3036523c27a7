"""Files that a release wrote must open in every later one. The fixtures are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest
from toys import function

from certdw.core.storage import InputError, read_arrays
from certdw.experiments import cache
from certdw.experiments.summary import read_scores, summarise
from certdw.method.keys import KEY_VERSION, commitment, load_key
from certdw.protect import api

V1 = Path(__file__).parent / "fixtures/v1"


def test_a_witness_key_of_version_1():
    key = load_key(V1 / "witness.key")
    assert commitment(key) == "aba406102eff7b547a74ec01a05527a8e663e298de87bfc758bb996f8c70e6ec"
    assert api.verify(function(key), V1 / "witness.key", order="rgb").p_value == pytest.approx(2e-8)


def test_a_calibrated_key_of_version_1():
    key = load_key(V1 / "calibrated.key")
    assert commitment(key) == "367cc70810b73f8d2301ecaea7d31005429497f6212712e35017ca236e022eff"
    assert (key.watermark.target, key.random_targets, len(key.calibration.pp)) == (7, True, 30)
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
