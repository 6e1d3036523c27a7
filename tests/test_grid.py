import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from clusters import cluster_here
from distributed import Client
from toys import CERTDW, files_in, save_npz, toy_data

from certdw.core.devices import use_device
from certdw.core.storage import InputError
from certdw.datasets.data import load
from certdw.experiments.cache import Cache, read_rows, write_rows
from certdw.experiments.engine import data_name
from certdw.experiments.execution import execute, one_kernel
from certdw.experiments.grid import Grid
from certdw.experiments.profiles import load_profile, shipped
from certdw.experiments.scoring import PaperJob, plan
from certdw.experiments.summary import read_scores
from certdw.method.watermarking import SCHEMES
from certdw.nets.models import ARCHITECTURES, strided

DASK = str(Path(CERTDW).with_name("dask"))
TINY = """[tiny]
based_on = smoke
datasets = toy
data = toy.npz
sigmas = 0.25
schemes = hardened
benign_models = 6
draws = 32
epochs = 3
"""
N_MODELS = 10


@pytest.fixture(scope="module", autouse=True)
def kernel():
    with one_kernel():
        yield


@pytest.fixture(scope="module")
def scheduler():
    with cluster_here() as address:
        yield address


@pytest.fixture(scope="module")
def done(tmp_path_factory, scheduler):
    """A finished run of the profile tiny, on one worker."""
    here = tmp_path_factory.mktemp("tiny")
    save_npz(here / "toy.npz", toy_data(400))
    (here / "settings.ini").write_text(TINY)
    score(here, here / "run", scheduler=scheduler)
    return here


def score(done, out, **options):
    grid = Grid("tiny", out, done / "settings.ini", **options)
    [setting] = grid.chosen()
    grid.score(setting, load(setting.data))
    return Path(out, "scores.csv").read_text()


def table(done):
    return (done / "run/scores.csv").read_text()


@contextmanager
def started(*command, cwd="."):
    Path(cwd).mkdir(exist_ok=True)
    process = subprocess.Popen(list(map(str, command)), cwd=cwd, start_new_session=True)
    try:
        yield process
    finally:
        kill(process)


def kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def n_rows(out):
    return len(list(Path(out, "cache/rows").glob("*.json")))


def grid_command(done, out):
    return CERTDW, "grid", "--profile", "tiny", "--settings", done / "settings.ini", "--out", out


def test_the_smoke_profile(certdw, scheduler):
    """Its benign and hardened models, with fewer test images and draws. test_studies trains the other schemes."""
    digits = load("mnist5k")
    save_npz("few.npz", replace(digits, x_test=digits.x_test[::8], y_test=digits.y_test[::8]))
    fewer = "schemes = hardened\nindependent_models = 1\nwatermarked_models = 1\ndraws = 32\ntest_images = 40\n"
    Path("settings.ini").write_text(f"[part]\nbased_on = smoke\n{fewer}")
    grid = partial(certdw, "grid", "--out", "run", "--data", "few.npz")
    printed = grid("--profile", "part", "--scheduler", scheduler)
    assert "hardened" in printed and "wca wca_finite" in " ".join(printed.split())
    scores, summary = read_scores("run/scores.csv"), pd.read_csv("run/summary.csv")
    assert len(scores) == 2 * scores.model.nunique() == 2 * len(os.listdir("run/cache/models")) == 50
    assert list(summary.columns[:12]) == "dataset scheme method sigma n_models ba wsr noisy_wsr vsr wca tau fpr".split()
    cell = summary.query("scheme == 'hardened' and method == 'certdw' and sigma == 0.5").iloc[0]
    assert cell.tau == sorted(scores.query("scheme == 'benign' and sigma == 0.5").pp)[17] and cell.vsr == 100
    for sigma in (0.25, 0.5):
        notebook = nbformat.read(f"run/notebooks/mnist5k-sigma-{sigma}.ipynb", 4)
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
        assert os.getcwd() not in json.dumps(notebook) and sys.prefix not in json.dumps(notebook)
    assert "0 of 25 models to train" in grid("--profile", "part", "--dry-run")
    assert "6 of 31 models to train" in grid("--dry-run")


def test_a_dry_run_needs_no_data_and_writes_nothing(certdw):
    out = certdw("grid", "--profile", "paper", "--dataset", "gtsrb", "--dry-run")
    assert "gtsrb: 500 of 500 models to train" in out and "Estimated time" in out and not os.listdir()


def test_a_killed_run_finishes_with_the_same_table(done, scheduler):
    with started(*grid_command(done, "run"), "--workers", 1):
        wait_for(lambda: n_rows("run") >= 2)
    assert n_rows("run") < N_MODELS and score(done, "run", scheduler=scheduler) == table(done)


def test_a_full_disk_is_one_line_and_the_run_carries_on(done, scheduler, certdw, monkeypatch):
    def full(_):
        if n_rows("run") >= 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space left" in certdw(*grid_command(done, "run")[1:], "--scheduler", scheduler, status=2)
    assert not list(Path("run").rglob("*.partial")) and score(done, "run", scheduler=scheduler) == table(done)


def test_damaged_files_are_made_again(done, scheduler):
    shutil.copytree(done / "run", "run")
    for i, path in enumerate([*Path("run/cache/rows").iterdir(), *sorted(Path("run/cache/models").iterdir())[:3]]):
        content = path.read_bytes()
        path.write_bytes(content[:40] if i % 2 else content.replace(b'"0.', b'"0.1', 1)[:-1] + b"}")
    Path("run/scores.csv").write_text(table(done)[:900].replace(",0.", ",0.9", 1))
    assert score(done, "run", scheduler=scheduler) == table(done)


def test_scored_rows_need_no_weights_and_no_workers(done):
    os.mkdir("run")
    shutil.copy(done / "run/scores.csv", "run")
    assert score(done, "run", scheduler="none://") == table(done) and not os.path.exists("run/cache/models")


def test_trained_only_scores_the_cached_models_and_keeps_the_rows_of_the_others(done, scheduler, certdw, monkeypatch):
    monkeypatch.setattr(PaperJob, "train", None)
    rows = read_rows(done / "run/scores.csv")[0]
    scored, cached = rows[:3], rows[3:6]
    Path("run/cache/models").mkdir(parents=True)
    write_rows(Path("run/scores.csv"), scored)
    for row in cached:
        shutil.copy(done / f"run/cache/models/{row['model']}.safetensors", "run/cache/models")
    certdw(*grid_command(done, "run")[1:], "--scheduler", scheduler, "--trained-only")
    assert read_rows(Path("run/scores.csv"))[0] == scored + cached
    assert Path("run/summary.csv").is_file() and not Path("run/notebooks").exists()


@pytest.mark.parametrize(
    "flags, message",
    [
        ([], "has no scores yet"),
        (["--study", "causes"], "has none of this table's models"),
        (["--dry-run"], "cannot go"),
    ],
)
def test_trained_only_says_when_it_has_nothing_to_do(done, certdw, flags, message):
    assert message in certdw(*grid_command(done, "run")[1:], "--trained-only", *flags, status=2)


def test_two_runs_share_a_cache_and_train_each_model_once(done, scheduler, monkeypatch):
    stored, put = [], Cache.put_weights
    monkeypatch.setattr(
        Cache, "put_weights", lambda self, name, weights: stored.append(name) or put(self, name, weights)
    )
    with ThreadPoolExecutor(2) as pool:
        tables = list(pool.map(lambda out: score(done, out, cache="cache", scheduler=scheduler), ["a", "b"]))
    assert tables == [table(done)] * 2 and len(stored) == len(set(stored)) == N_MODELS


def test_a_slow_model_is_scored_before_the_next_one_trains(done, scheduler, monkeypatch):
    events = []
    monkeypatch.setattr("certdw.experiments.engine._QUICK_SECONDS", 0)
    for step in ("train", "score"):
        real = getattr(PaperJob, step)
        monkeypatch.setattr(PaperJob, step, lambda *given, step=step, real=real: events.append(step) or real(*given))
    assert score(done, "slow", scheduler=scheduler) == table(done) and events == ["train", "score"] * N_MODELS


def test_a_cluster_that_loses_a_worker_gives_the_same_table(done):
    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with ThreadPoolExecutor(1) as pool, cluster_here(n_workers=0) as address:
        worker = DASK, "worker", address, *loopback, "--nthreads", 2, "--no-nanny", "--local-directory", "."
        with (
            started(*worker, cwd="first") as first,
            started(*worker, cwd="second"),
            Client(address, set_as_default=False) as client,
        ):
            client.wait_for_workers(2, timeout=120)
            run = pool.submit(score, done, "run", scheduler=address)
            wait_for(lambda: n_rows("run") >= 1 and all(client.processing().values()))
            kill(first)
            assert n_rows("run") < N_MODELS and run.result(240)
    assert Path("run/scores.csv").read_text() == table(done)
    assert not list(Path("second").rglob("*.safetensors"))


def test_a_changed_recipe_or_image_is_another_model(done):
    def names(settings, data):
        Path("settings.ini").write_text(settings)
        return {job.name for job in plan(load_profile("tiny")["toy"], data_name(data))}

    known, data = {row["model"] for row in read_rows(done / "run/scores.csv")[0]}, toy_data(400)
    assert names(TINY.replace("0.25", "0.7").replace("32", "64"), data) == known
    assert not names(TINY + "learning_rate = 0.002", data) & known
    data.x_train[0, 0, 0, 0] += 1
    assert not names(TINY, data) & known


def test_plain_papermill_and_a_misspelt_parameter(done):
    given = {"dataset": "toy", "profile": "tiny", "settings": str(done / "settings.ini"), "out": str(done / "run")}
    flags = [word for name, value in given.items() for word in ("-p", name, value)]
    notebook = shipped("notebooks", "nbs/experiments") / "experiment.ipynb"
    subprocess.run(
        [sys.executable, "-m", "papermill", notebook, "out.ipynb", *flags, "-p", "sigma", "0.25"], check=True
    )
    assert "J = 6" in Path("out.ipynb").read_text()
    with pytest.raises(InputError, match="unknown parameter 'sgima'; did you mean sigma"):
        execute("experiment", Path("bad.ipynb"), given | {"sgima": 1.2})


def test_a_shared_kernel_forgets_the_notebook_before_and_follows_the_device(monkeypatch):
    first = ["left = 1"]
    second = ["assert 'left' not in globals()", "import os", "print(os.environ['CERTDW_DEVICE'], os.getcwd())"]
    second += ["import multiprocessing.spawn", "assert multiprocessing.spawn.get_preparation_data('a local worker')"]
    for name, lines in {"first": first, "second": second}.items():
        cells = [nbformat.v4.new_code_cell("\n".join(lines))]
        metadata = {"kernelspec": {"name": "python3", "language": "python", "display_name": "python3"}}
        nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), f"{name}.ipynb")
    monkeypatch.setattr("certdw.experiments.execution.shipped", lambda *_: Path.cwd())
    execute("first", Path("first-out.ipynb"), {})
    with use_device("cpu"):
        execute("second", Path("out.ipynb"), {})
    assert nbformat.read("out.ipynb", 4).cells[0].outputs[0].text == f"cpu {os.getcwd()}\n"


def test_a_cell_may_name_a_data_set_and_a_sigma_that_its_profile_does_not():
    [setting] = load_profile("cpu", cell=("birds", 0.7)).values()
    assert (setting.dataset, setting.sigmas, setting.benign_models) == ("birds", (0.7,), 100)
    assert Grid("cpu", data=save_npz("any.npz")).source(setting) == "any.npz"


@pytest.mark.parametrize(
    "change, message",
    [
        ("sigma = 1", "no setting 'sigma'; did you mean sigmas"),
        ("kappa = 0,2", "kappa = 0,2"),
        ("flip = maybe", "flip = maybe"),
        ("architecture = vg", "did you mean vgg"),
        ("epochs = 4", "already exists"),
        ("[tiny/tyo]\nepochs = 1", "not in its datasets"),
        ("[tniy/toy]\nepochs = 1", "belongs to no profile"),
        ("[tiny/toy]\nsigmas = 0.5, 0", "greater than 0"),
        ("[tiny/toy]\nsigmas = 0,5 1,5", "decimal point"),
        ("[tiny/toy]\nsigmas = 1,5", "decimal point"),
        ("[tiny/toy]\nschemes = badnet", "did you mean badnets"),
    ],
)
def test_a_wrong_setting_is_an_error(certdw, change, message):
    Path("settings.ini").write_text(TINY + change)
    error = certdw("grid", "--profile", "tiny", status=2)
    assert message in error and "settings.ini" in error


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_settings_are_read_however_they_were_saved(encoding):
    Path("settings.ini").write_bytes((TINY + "crop = 1  # für Vögel\n").replace("\n", "\r\n").encode(encoding))
    assert load_profile("tiny")["toy"].recipe.crop == 1


@pytest.mark.parametrize("trained_only", [False, True])
@pytest.mark.parametrize("recorded", [False, True])
def test_another_profiles_folder_is_left_as_it_is(done, scheduler, trained_only, recorded):
    shutil.copytree(done / "run", "run", ignore=None if recorded else shutil.ignore_patterns("profiles.json"))
    Path("settings.ini").write_text(TINY + "[other]\nbased_on = tiny\nbenign_models = 5\n")
    shutil.copy(done / "toy.npz", ".")
    Grid("tiny", "run").write_summary()
    before = files_in("run")
    with pytest.raises(InputError, match="scores.csv: has 1 rows of another profile.*--force"):
        Grid("other", "run", scheduler=scheduler, trained_only=trained_only).run()
    with pytest.raises(InputError, match="has scores of toy"):
        Grid("smoke", "run").write_summary()
    assert files_in("run") == before
    Grid("other", "run", scheduler=scheduler, force=True).score_all()
    assert len(read_scores("run/scores.csv")) == N_MODELS - 1


def test_a_net_or_a_watermark_that_is_changed_under_its_old_name_gets_new_scores(monkeypatch):
    def row_ids():
        return {row_id for job in plan(load_profile("smoke")["mnist5k"], "data") for row_id in job.row_ids}

    def own_net(width):
        return lambda shape, n_classes: strided(shape, n_classes, width=width)

    shipped_rows = row_ids()
    monkeypatch.setitem(SCHEMES, "hardened", partial(SCHEMES["hardened"], budget=0.4))
    assert len(row_ids() - shipped_rows) == 2 * (2 + 2)  # its thieves, and the honest models that it probes
    found = []
    for width in (8, 16, 8):
        monkeypatch.setitem(ARCHITECTURES, "strided", own_net(width))
        found.append(row_ids())
    assert found[0] == found[2] and not found[0] & found[1] and not found[0] & shipped_rows
