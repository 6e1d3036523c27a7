from functools import cache

import numpy as np
import pytest
import torch
from torch import nn

from certdw.core.storage import InputError
from certdw.method.smoothing import Gaussian, Uniform, through, vote_counts
from certdw.nets.classifiers import as_labels, from_torch
from certdw.nets.models import ARCHITECTURES, PRETRAINED, build

IMAGES = np.random.default_rng(0).random((3, 3, 32, 32), np.float32)

LARGE = {"vgg16", "vgg19", "mobilenet-v3", *PRETRAINED} - {"resnet18-last"}  # each has a smaller form


@cache
def undecided(architecture):
    """A net whose classes are close under noise, so that a wrong fast path changes its votes."""
    torch.manual_seed(0)
    net, noisy = build(architecture, (32, 32, 3), 10), torch.rand(64, 3, 32, 32) + 0.5 * torch.randn(64, 3, 32, 32)
    with torch.no_grad():
        net(noisy)  # moves the statistics of batch normalisation
        net[-1].bias -= net.eval()(noisy).mean(0)
    return net


@pytest.mark.parametrize("architecture", sorted(ARCHITECTURES.keys() - LARGE))
@pytest.mark.parametrize("precision, tie", [("float32", 1e-5), ("bfloat16", 0.02)])
def test_the_fast_path_gives_the_plain_votes_up_to_near_ties(architecture, precision, tie):
    net, near_ties = undecided(architecture), []
    fast = from_torch(net, precision)

    @torch.no_grad()
    def plain(batch):
        scores = net(torch.tensor(batch))
        labels = fast(batch)
        chosen = scores[range(len(batch)), labels]
        assert (scores.max(1).values - chosen <= tie).all()
        near_ties.append(int((scores.argmax(1).numpy() != labels).sum()))
        return scores

    expected, found = (vote_counts(f, IMAGES[:1], Gaussian(0.5), 10, 70, seed=0) for f in (plain, fast))
    assert (expected > 0).sum(1).min() > 1
    assert np.abs(expected - found).sum() <= 2 * sum(near_ties) < 35


class Branching(nn.Module):
    def forward(self, x):
        scores = x.view(len(x), -1)[:, :4]
        return scores if x.mean() < 5 else -scores


def test_a_module_that_branches_on_its_input_is_not_frozen():
    classifier = from_torch(Branching())
    for batch in (IMAGES, IMAGES + 10):
        assert classifier(batch).tolist() == Branching()(torch.tensor(batch)).argmax(1).tolist()


def test_the_callers_module_is_left_alone():
    net = build("strided-bn", (32, 32, 3), 10)
    before = {name: tensor.clone() for name, tensor in net.state_dict().items()}
    from_torch(net, "bfloat16")(IMAGES)
    assert net.training and all(torch.equal(before[name], tensor) for name, tensor in net.state_dict().items())


def test_batches_do_not_grow_with_the_draws():
    sizes = []
    votes = vote_counts(lambda x: sizes.append(len(x)) or np.zeros(len(x)), IMAGES[:, :, :2], Uniform(0, 1), 2, 10_001)
    assert votes.tolist() == [[10_001, 0]] * 3 and max(sizes) <= 256


def test_noise_is_fresh_unless_seeded_or_shared():
    def sent(**options):
        batches = []
        vote_counts(lambda x: batches.append(x) or [0] * len(x), 0 * IMAGES, Gaussian(1), 2, 4, **options)
        return np.array(batches)

    assert np.array_equal(sent(seed=1), sent(seed=1)) and not np.array_equal(sent(), sent())
    assert not np.array_equal(*sent(seed=1)[:2]) and np.array_equal(*sent(shared=True)[:2])


def test_the_channels():
    batch = np.array([-1, 0.5001, 2], np.float32)
    assert (255 * through("clipped", np.copy)(batch)).tolist() == [0, 128, 255]
    assert np.array_equal(through("unclipped", np.copy)(batch), batch)


@pytest.mark.parametrize("answer", [[-1, 0], [2, 0], [[np.nan, 1], [0, 1]], [0], None, np.zeros((2, 3, 3))])
def test_unusable_answers_are_refused(answer):
    with pytest.raises(InputError):
        vote_counts(lambda x: answer, IMAGES, Gaussian(1), 2, 2)


@pytest.mark.parametrize(
    "answer",
    [[1, 0], [1.0, 0.0], [[1], [0]], [0.9, 0.2], [[-np.inf, 0], [0, -np.inf]], torch.eye(2).flip(0)[..., None]],
)
def test_the_forms_of_an_answer(answer):
    assert as_labels(answer, 2).tolist() == [1, 0]
