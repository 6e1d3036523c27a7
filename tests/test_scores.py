import numpy as np
import pytest
from scipy.special import log_softmax, softmax

from certdw.method.alignment import align

LABELS = np.arange(240) % 6
LOGITS = np.random.default_rng(0).normal(size=(240, 6)) + 4 * np.eye(6)[LABELS]
IMAGES = np.arange(240, dtype=np.uint8).reshape(-1, 1, 1, 1)
CHANCES = softmax(LOGITS, axis=1)


def best_three(rows):
    return np.where(rows >= np.sort(rows)[:, [-3]], rows, -np.inf)


def scores_of(rows):
    aligned = align(lambda batch: rows[np.rint(255 * batch.ravel()).astype(int)], IMAGES, LABELS, "abcdef")
    return aligned.scores and aligned.scores(IMAGES / np.float32(255))


@pytest.mark.parametrize(
    "rows, tolerance",
    [
        (LOGITS + 50, 1e-9),
        (log_softmax(LOGITS, axis=1), 1e-9),
        (CHANCES, 1e-9),
        (100 * CHANCES, 1e-9),
        (CHANCES.round(2), 0.03),
        (np.rint(255 * CHANCES).astype(np.uint8), 0.02),
        ((np.rint(255 * CHANCES) - 128).astype(np.int8), 0.02),
        (np.rint(128 + 15 * LOGITS).astype(np.uint8), 0.4),
        (best_three(CHANCES), 0.1),
        (best_three(LOGITS), 0.1),
        (np.column_stack([LOGITS - 9, LOGITS]), 1e-9),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_scores_become_log_probabilities_in_our_order(rows, tolerance, step):
    scores = scores_of(rows[:, ::step])
    assert np.isfinite(scores).all() and np.abs(np.exp(scores) - CHANCES).max() < tolerance


def test_labels_have_no_scores():
    assert scores_of(LOGITS.argmax(1)) is None


def test_a_class_that_the_suspect_lacks_comes_last():
    scores = scores_of(LOGITS[:, 1:])
    assert np.isfinite(scores).all() and (scores.argmin(1) == 0).all()


def test_a_class_that_never_wins_is_placed_by_its_scores():
    shy = LOGITS - [9, 0, 0, 0, 0, 0]
    assert np.allclose(scores_of(shy[:, ::-1]), log_softmax(shy, axis=1))
