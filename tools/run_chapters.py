"""Run the chapters from top to bottom, each in a new kernel: run_chapters.py [--save] [PART_OF_A_NAME ...]"""

import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from book import ROOT, chapters
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError


def save(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Keep what a reader should see, and nothing that differs from run to run."""
    notebook.metadata.pop("language_info", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.execution_count = None
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for output in cell.outputs:
                output.update({"execution_count": None} if "execution_count" in output else {})
    nbformat.write(notebook, path)


def run(path: Path) -> bool:
    notebook, start = nbformat.read(path, 4), time.monotonic()
    options = {"record_timing": False, "coalesce_streams": True, "extra_arguments": ["--log-level=ERROR"]}
    try:
        NotebookClient(notebook, resources={"metadata": {"path": path.parent}}, **options).execute()
    except CellExecutionError as error:
        print(f"FAILED {path.relative_to(ROOT)}\n", re.sub(r"\x1b\[[0-9;]*m", "", str(error)), flush=True)
        return False
    if "--save" in sys.argv:
        save(notebook, path)
    print(f"ok     {path.relative_to(ROOT)} ({time.monotonic() - start:.0f} s)", flush=True)
    return True


def main() -> None:
    os.environ.update(TQDM_DISABLE="1", OMP_NUM_THREADS="1")
    wanted = [word for word in sys.argv[1:] if word != "--save"] or [""]
    paths = [path for path in chapters() if any(word in path.relative_to(ROOT).as_posix() for word in wanted)]
    if not paths:
        sys.exit("no chapter matches")
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        passed = list(pool.map(run, paths))
    sys.exit(0 if all(passed) else f"{passed.count(False)} of {len(passed)} chapters failed")


if __name__ == "__main__":
    main()
