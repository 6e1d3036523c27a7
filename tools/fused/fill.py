"""Train and score what a run of the paper's nets lacks, with the fused layers. `certdw grid` then finishes the run."""

import argparse
import shutil
import sys

import fused
import torch
from torch import nn

from certdw.cache import Row
from certdw.data import Dataset, load
from certdw.engine import data_name, fill_table
from certdw.grid import Grid
from certdw.profiles import Setting
from certdw.scoring import PaperJob, plan
from certdw.storage import InputError, require
from certdw.training import device, resolve_precision


class FusedJob(PaperJob):
    "A job with the same name and rows."

    def train(self, data: Dataset) -> nn.Module:
        return fused.train(self.model, data)

    def score(self, data: Dataset, model: nn.Module, row_ids: list[str]) -> list[Row]:
        return super().score(data, fused.fuse(model), row_ids)


def check(setting: Setting, data: Dataset) -> None:
    for holds, need in [
        (setting.recipe.architecture in ("vgg", "stn"), "the net vgg or stn"),
        (data.shape == (32, 32, 3), "colour images of 32×32"),
        (device().type == "cpu" and torch.cpu.get_capabilities().get("avx2"), "a processor with AVX2, and no GPU"),
        (resolve_precision(setting.recipe.precision) == "float32", "training in float32"),
        (shutil.which("gcc"), "gcc"),
    ]:
        require(holds, f"{setting.dataset}: the fused layers need {need}; use certdw grid")


def fill(grid: Grid) -> None:
    settings = grid.chosen()
    for setting in settings:
        data = load(grid.source(setting))
        check(setting, data)
        jobs = [FusedJob(**vars(job)) for job in plan(setting, data_name(data))]
        others = [other.dataset for other in settings if other is not setting]
        fill_table(grid.folder / "scores.csv", jobs, data, grid.open_cache(), others, workers=grid.workers)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="The flags are those of certdw grid.")
    parser.add_argument("--profile", default="slice")
    parser.add_argument("--workers", type=int)
    for flag in ("--data", "--out", "--settings", "--cache"):
        parser.add_argument(flag)
    try:
        fill(Grid(**vars(parser.parse_args())))
    except InputError as error:
        sys.exit(str(error))
