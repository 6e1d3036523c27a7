"""Run the chapters from top to bottom, each in a process of its own: run_chapters.py [--save] [PART_OF_A_PATH ...]

Most chapters take less time than importing PyTorch does. So one process imports the heavy libraries, and each chapter
runs in a fork of it. That process never imports certdw, so that every chapter has to import what it uses.

A chapter that is to stand alone runs outside the checkout, from a wheel, with only the package's requirements.
nbdev-test starts sooner (4 s against 11 s for 14 light chapters), but cannot check that, nor share pytest's queue."""

import gc
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import nbformat
from book import ROOT, chapters, stands_alone

PRELOADED = "numpy pandas scipy.stats matplotlib.pyplot seaborn torch pydantic nbformat IPython".split()
PRELOADED_FOR_MANY = """torch._dynamo torch.fx.experimental.optimization torchvision timm onnx onnxruntime distributed
    sklearn.manifold scipy.ndimage joblib httpx tenacity typer papermill regex charset_normalizer pydantic.dataclasses
    pillow_heif pyarrow.parquet matplotlib_inline.backend_inline""".split()
MANY = 5  # From this many chapters on, what only some of them use is worth importing once too.
ENVIRONMENT = {"TQDM_DISABLE": "1", "OMP_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Outcome:
    """What went wrong in a chapter, if anything did, and the seconds that it took."""

    error: str | None
    seconds: float


def start_server(n_chapters: int) -> None:
    """Start the process from which the chapters are forked, unless it is running."""
    from multiprocessing import forkserver
    from unittest.mock import patch

    forkserver.set_forkserver_preload(PRELOADED + PRELOADED_FOR_MANY * (n_chapters >= MANY))
    with patch.dict(os.environ, ENVIRONMENT):
        forkserver.ensure_running()


def in_fork(path: Path, save: bool, scratch: Path) -> None:
    """Run a chapter in this new process. The file `error` appears in `scratch` at the end, empty if all went well."""
    import numpy
    import torch
    from headless import execute
    from standalone import leave_checkout

    gc.freeze()  # or a collection of garbage would visit, and so copy, every object of the libraries
    os.dup2(os.open(scratch / "stderr", os.O_WRONLY | os.O_APPEND), 2)
    # A fork inherits what a new kernel would have of its own.
    numpy.random.seed()
    torch.seed()
    multiprocessing.set_start_method(None, force=True)
    os.environ.update(TMPDIR=str(scratch), IPYTHONDIR=str(scratch))
    tempfile.tempdir = None
    os.chdir(path.parent)
    if path.parent.name[0].isdigit():  # the chapters fill the cores, and a pool of workers would import PyTorch again
        os.environ["LOKY_MAX_CPU_COUNT"] = "1"
    if stands_alone(path):
        leave_checkout(scratch)

    notebook = nbformat.reader.reads(path.read_bytes())  # `nbformat.read` would first compile the format's schema
    error = execute(notebook, scratch / "stdout")
    if save and error is None:
        notebook.metadata.pop("language_info", None)
        nbformat.write(notebook, path)
    (scratch / "error").write_text(error or "", encoding="utf-8")
    for worker in multiprocessing.active_children():  # joblib's would idle for five minutes, and hold up the exit
        worker.terminate()


def run(path: Path, save: bool = False) -> Outcome:
    """Run the notebook at `path`, after `start_server`. With `save`, store its outputs if every cell passes."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        scratch = Path(folder)
        (scratch / "stderr").touch()
        process = multiprocessing.get_context("forkserver").Process(target=in_fork, args=(path, save, scratch))
        process.start()
        start = time.monotonic()
        process.join()
        if (scratch / "error").exists():
            error = (scratch / "error").read_text(encoding="utf-8")
        else:
            error = f"The process ended with status {process.exitcode} before the last cell.\n"
        if error:
            error += (scratch / "stderr").read_text(encoding="utf-8", errors="replace")[-4000:]
    return Outcome(error or None, time.monotonic() - start)


def main(arguments: list[str]) -> None:
    names = {path: path.relative_to(ROOT).as_posix() for path in chapters()}
    wanted = [word for word in arguments if word != "--save"] or [""]
    for word in wanted:
        if not any(word in name for name in names.values()):
            sys.exit(f"no chapter matches {word!r}")
    paths = [path for path, name in names.items() if any(word in name for word in wanted)]

    def passes(path: Path) -> bool:
        outcome = run(path, "--save" in arguments)
        line = f"FAILED {names[path]}\n{outcome.error}" if outcome.error else f"ok     {names[path]}"
        print(f"{line} ({outcome.seconds:.1f} s)", flush=True)
        return not outcome.error

    start_server(len(paths))
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        passed = list(pool.map(passes, paths))
    sys.exit(0 if all(passed) else f"{passed.count(False)} of {len(passed)} chapters failed")


if __name__ == "__main__":
    main(sys.argv[1:])
