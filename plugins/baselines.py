"""Two published marks as baselines. Each is written from its paper, and is not its authors' code.

`huang` follows Huang, Gong and Reiter, "A General Framework for Data-Use Auditing of ML Models" (2024).
`radioactive` follows the test by the loss in Sablayrolles et al., "Radioactive Data: Tracing Through Training" (2020).
The chapter nbs/5_attacks/05_comparison.ipynb says where they differ from the papers, and how they were tuned.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import binom, ttest_1samp
from torch import Tensor

from certdw.core.progress import progress
from certdw.core.randomness import draw, new_secret, stream
from certdw.core.storage import require
from certdw.datasets.data import as_batch, balanced
from certdw.method.alignment import Alignment, align
from certdw.method.keys import Key, PlanFormat, commitment
from certdw.method.verification import ExactResult, decide
from certdw.nets import guides
from certdw.nets.classifiers import Classifier, predict
from certdw.nets.training import seeded
from certdw.publishing.sources import Edits, Source
from certdw.schemes import add_scheme
from certdw.schemes.base import Asking, ExactOptions, Explanation, Scheme
from certdw.twins.marking.planning import usual_settings
from certdw.twins.marks import allowance, strength_for
from certdw.twins.pairs import coded, decoded, twins_of

QUERIES = 9400  # about what twins may send
STEPS = 10
ARRAYS = ("places", "pictures", "codes", "classes")
Features = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class UnseenOptions(ExactOptions):
    """`psnr` and `guide` have the meanings and the defaults that they have for twins."""

    psnr: float | None = None
    guide: str = "auto"


def with_strength(change: Tensor, strength: Tensor) -> Tensor:
    return change * strength / change.square().mean((1, 2, 3), keepdim=True).sqrt().clamp(min=1e-20)


class Unseen(Scheme):
    """Gradient ascent on a change of every image, with the root mean square that twins would give that image."""

    Options = UnseenOptions
    uses_scores = True
    plan_format = PlanFormat(
        lambda plan: ({"level": plan["level"]}, {f"unseen.{name}": plan[name] for name in ARRAYS}),
        lambda header, arrays: header | {name: arrays[f"unseen.{name}"] for name in ARRAYS},
    )

    def objective(self, features: Features, batch: Tensor, change: Tensor, directions: Tensor) -> Tensor:
        raise NotImplementedError

    def p_value(self, key: Key, aligned: Alignment) -> float:
        raise NotImplementedError

    def foresee(self, source: Source, options: UnseenOptions) -> int:
        return int(source.markable.sum())

    def codes(self, pictures: np.ndarray, labels: np.ndarray, source: Source, secret: str, options: Any) -> np.ndarray:
        psnr, usual = usual_settings(source)
        if (usual if options.guide == "auto" else options.guide) == "own":
            guide = guides.own_guide(pictures, labels, len(source.classes), draw(secret, "guide"))
        else:
            guide = guides.pretrained_guide(source.shape)
        directions = torch.randn(len(source.classes), guide.n_features)

        def features(batch: Tensor) -> Tensor:
            batch = batch.roll(shift, (2, 3))
            return guide(batch.flip(3) if step % 2 else batch)[0]

        codes = []
        for chosen in progress(np.array_split(np.arange(len(labels)), 1 + pictures.size // 400_000), "marking"):
            batch = torch.tensor(as_batch(pictures[chosen]))
            strength = strength_for(allowance(batch, usual != "own"), options.psnr or psnr) / 255
            change = with_strength(torch.randn_like(batch), strength / 10)
            for step in range(STEPS):  # noqa: B007
                shift = torch.randint(-2, 3, (2,)).tolist()
                gain = self.objective(features, batch, change.requires_grad_(), directions[labels[chosen]])
                [gradient] = torch.autograd.grad(gain, change)
                change = with_strength(change.detach() + with_strength(gradient, strength / 2), strength)
            codes.append(coded(255 * change.permute(0, 2, 3, 1).numpy()))
        return np.concatenate(codes)

    def plan(self, source: Source, key_path: Path, options: UnseenOptions) -> Key:
        require(source.markable.sum() * np.prod(source.shape) <= 2e8, f"{source.name}: is past {self.kind}'s 200 MB")
        secret = new_secret(options.seed)
        places = stream(secret, "order").permutation(np.flatnonzero(source.markable))
        plan = {"level": options.level, "places": places, "pictures": source.read(places)}
        plan["classes"] = source.labels[places]
        with seeded(draw(secret, "changes")):
            plan["codes"] = self.codes(plan["pictures"], plan["classes"], source, secret, options)
        test = np.flatnonzero(source.test)
        kept = balanced(source.labels[test], max(320, 4 * len(source.classes)))
        clean = source.read(test[kept]), source.labels[test[kept]], kept, kept[:0]
        return Key(self.kind, secret, source.classes, *clean, 1.0, seeded=options.seed is not None, plan=plan)

    def signs(self, key: Key) -> np.ndarray:
        return np.ones(len(key.plan["places"]), int)

    def edits(self, source: Source, key: Key, key_path: Path, options: UnseenOptions) -> Edits:
        changes = decoded(key.plan["codes"]) * self.signs(key)[:, None, None, None].astype(np.float32)
        return Edits(dict(zip(key.plan["places"].tolist(), changes, strict=True)))

    def n_queries(self, key: Key, asking: Asking) -> int:
        return len(key.queries) + QUERIES

    def test(self, key: Key, suspect: Classifier, asking: Asking, n_tried: int) -> ExactResult:
        sizes = []

        def counted(batch: np.ndarray) -> Any:
            sizes.append(len(batch))
            return suspect(batch)

        aligned = align(counted, key.queries, key.labels, key.classes)
        found = decide(self.p_value(key, aligned), key.plan["level"], aligned, n_tried)
        return ExactResult(**found, queries=sum(sizes), scheme=self.kind, commitment=commitment(key))

    def explain(self, result: ExactResult) -> Explanation:
        return Explanation(str(self.__doc__), f"Its p-value is {result.p_value:.1g}.")


def chances(aligned: Alignment, images: np.ndarray, n_classes: int) -> np.ndarray:
    """The suspect's probability for each class, or a row of zeros with a one at its label."""
    if aligned.scores:
        return np.exp(predict(aligned.scores, images, scores=True).astype(float))
    return np.eye(n_classes + 1)[predict(aligned.classifier, images), :-1]


class Huang(Unseen):
    """A coin picks one of two twins whose features are far apart. The test counts how often the model prefers it."""

    kind = "huang"
    has_twins = True

    def objective(self, features: Features, batch: Tensor, change: Tensor, directions: Tensor) -> Tensor:
        return (features(batch + change) - features(batch - change)).norm(dim=1).sum()

    def signs(self, key: Key) -> np.ndarray:
        return stream(key.draws, "coins").choice([-1, 1], len(key.plan["places"]))

    def p_value(self, key: Key, aligned: Alignment) -> float:
        pictures, codes, labels = (key.plan[name][: QUERIES // 2] for name in ARRAYS[1:])
        memberships = []
        for twin in twins_of(pictures, codes):
            shares = chances(aligned, twin, len(key.classes))
            wrong = np.where(np.eye(len(key.classes), dtype=bool)[labels], 1 - shares, shares)
            memberships.append((wrong * np.log1p(1e-12 - wrong)).sum(1))  # less the modified entropy of Song and Mittal
        agreements = np.sign(memberships[0] - memberships[1]) * self.signs(key)[: len(labels)]
        return float(binom.sf((agreements > 0).sum() - 1, (agreements != 0).sum(), 0.5))


class Radioactive(Unseen):
    """Each class's features move along a secret direction. The test compares the loss with that on the originals."""

    kind = "radioactive"

    def objective(self, features: Features, batch: Tensor, change: Tensor, directions: Tensor) -> Tensor:
        return (features(batch + change) * directions).sum()

    def p_value(self, key: Key, aligned: Alignment) -> float:
        pictures, codes, labels = (key.plan[name][: QUERIES // 2] for name in ARRAYS[1:])
        both = twins_of(pictures, codes)[0], pictures
        marked, plain = (chances(aligned, one, len(key.classes))[np.arange(len(labels)), labels] for one in both)
        gains = np.log(marked + 1e-12) - np.log(plain + 1e-12)
        return float(ttest_1samp(gains, 0, alternative="greater").pvalue) if gains.any() else 1.0


add_scheme(Huang())
add_scheme(Radioactive())
