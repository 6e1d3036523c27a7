"""Train and score what a run of the paper's nets lacks, with the fused layers. `certdw grid` then finishes the run."""

import argparse
import shutil
import sys

import fused
import torch
from torch import nn

from certdw.analysis.recipe_studies import plan_causes
from certdw.core.storage import InputError, require
from certdw.datasets.data import Dataset, load
from certdw.experiments.cache import Row
from certdw.experiments.engine import data_name, fill_table
from certdw.experiments.grid import Grid
from certdw.experiments.profiles import Setting
from certdw.experiments.scoring import PaperJob, plan
from certdw.experiments.studies import Measurement, Study
from certdw.nets.training import Recipe, device, resolve_precision

NETS = ("vgg", "stn")


class FusedJob(PaperJob):
    "A job with the same name and rows."

    def train(self, data: Dataset) -> nn.Module:
        return fused.train(self.model, data)

    def score(self, data: Dataset, model: nn.Module, row_ids: list[str]) -> list[Row]:
        return super().score(data, fused.fuse(model), row_ids)


class FusedMeasurement(Measurement):
    "A study's job with the same name and rows."

    def train(self, data: Dataset) -> nn.Module:
        check(self.setting.dataset, self.model.recipe, data)
        return fused.train(self.model, data)

    def score(self, data: Dataset, model: nn.Module, row_ids: list[str]) -> list[Row]:
        check(self.setting.dataset, self.model.recipe, data)
        return super().score(data, fused.fuse(model), row_ids)


def check(dataset: str, recipe: Recipe, data: Dataset) -> None:
    for holds, need in [
        (recipe.architecture in NETS, "the net vgg or stn"),
        (data.shape == (32, 32, 3), "colour images of 32×32"),
        (device().type == "cpu" and torch.cpu.get_capabilities().get("avx2"), "a processor with AVX2, and no GPU"),
        (resolve_precision(recipe.precision) == "float32", "training in float32"),
        (shutil.which("gcc"), "gcc"),
    ]:
        require(holds, f"{dataset}: the fused layers need {need}; use certdw grid")


def fill(grid: Grid, datasets: list[str]) -> None:
    for setting in grid.chosen(datasets):
        data = load(grid.source(setting))
        check(setting.dataset, setting.recipe, data)
        jobs = [FusedJob(**vars(job)) for job in plan(setting, data_name(data))]
        others = [other.dataset for other in grid.chosen() if other.dataset != setting.dataset]
        fill_table(grid.folder / "scores.csv", jobs, data, grid.open_cache(), others, workers=grid.workers)


def fused_causes(setting: Setting, data: str) -> list[Measurement]:
    "The study of causes. Its other nets are left to torch."
    jobs = plan_causes(setting, data)
    return [FusedMeasurement(**vars(job)) if job.model.recipe.architecture in NETS else job for job in jobs]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="The flags are those of certdw grid.")
    parser.add_argument("--profile", default="slice")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--study", choices=["causes"])
    parser.add_argument("--dataset", action="append", default=[])
    for flag in ("--data", "--out", "--settings", "--cache"):
        parser.add_argument(flag)
    flags = vars(parser.parse_args())
    study, datasets = flags.pop("study"), flags.pop("dataset")
    try:
        if study:
            Study(study, Grid(**flags), " ".join(datasets)).measure(study, fused_causes)
        else:
            fill(Grid(**flags), datasets)
    except InputError as error:
        sys.exit(str(error))
