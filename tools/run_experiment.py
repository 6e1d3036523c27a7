"""Run an experiment notebook into a copy fit to commit: run_experiment.py NAME OUT.ipynb [NAME=VALUE ...]"""

import os
import sys
from pathlib import Path

import yaml

from certdw.experiments.execution import execute

if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    name, out, *pairs = sys.argv[1:]
    execute(name, Path(out), {key: yaml.safe_load(value) for key, _, value in (pair.partition("=") for pair in pairs)})
