"""Every chapter of the book runs, and the tools that find and run the chapters can fail."""

import os
from pathlib import Path

import nbformat
import pytest
from book import FEWEST, ROOT, chapters
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook
from run_chapters import run, start_server

CHAPTERS = chapters()
SHOWN = [
    "import matplotlib.pyplot as plt, pandas as pd\nfrom IPython.display import Markdown",
    "print('one\\rtwo')\ndisplay(Markdown('*σ*'))\nprint('猫')\n{'a': list(range(40))}",
    "'silent';",
    "pd.DataFrame([range(1000, 1018)])",
    "plt.plot([1, 3, 2])\nplt.show()\nprint('after')",
    "figure = plt.figure(figsize=(2, 1))\nlines = plt.plot([2, 1])",
]


@pytest.fixture(scope="session", autouse=True)
def server(request):
    start_server(sum("chapter_path" in item.fixturenames for item in request.session.items))


@pytest.mark.parametrize("chapter_path", CHAPTERS, ids=lambda path: path.relative_to(ROOT / "nbs").as_posix())
def test_chapter(chapter_path):
    if error := run(chapter_path).error:
        pytest.fail(error, pytrace=False)


def notebook_of(*cells):
    path = Path("notebook.ipynb").resolve()
    nbformat.write(new_notebook(cells=[new_code_cell(source) for source in cells]), path)
    return path


def outputs_of(notebook):
    return [[output | {"execution_count": None} for output in cell.outputs] for cell in notebook.cells]


def test_the_saved_outputs_are_those_of_a_jupyter_kernel():
    path = notebook_of(*SHOWN)
    expected = outputs_of(NotebookClient(nbformat.read(path, 4), coalesce_streams=True).execute())
    assert run(path, save=True).error is None
    assert outputs_of(nbformat.read(path, 4)) == expected
    assert list(map(len, expected)) == [0, 3, 0, 1, 2, 1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("assert 1 > 2, 'sums'", "AssertionError: sums"),
        ("def f(:", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("import os\nos._exit(0)", "before the last cell"),
        ("class Table:\n    def _repr_html_(self): raise KeyError('cell')\nTable()", "KeyError"),
    ],
)
def test_a_chapter_that_fails_is_reported_and_not_saved(source, message):
    path = notebook_of("print(1)", source, "print(2)")
    before = path.read_bytes()
    assert message in run(path, save=True).error
    assert path.read_bytes() == before


def test_a_chapter_inherits_nothing_from_the_one_before():
    path = notebook_of(
        "import os, sys, numpy, torch",
        "assert 'certdw' not in sys.modules and 'left' not in dir() and not hasattr(torch, 'left')",
        "import certdw\nleft = torch.left = 1",
        "print(os.getpid(), numpy.random.rand(), torch.rand(1, dtype=torch.float64).item())",
    )
    printed = {str(os.getpid())}
    for _ in range(2):
        assert run(path, save=True).error is None
        printed.update(nbformat.read(path, 4).cells[-1].outputs[0].text.split())
    assert len(printed) == 7


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (f"import certdw.method.keys, joblib\nassert not certdw.__file__.startswith({str(ROOT / 'certdw')!r})", None),
        ("import fastcore", "ModuleNotFoundError"),
        ("import pytest", "ModuleNotFoundError"),
        ("open('beside.txt')", "FileNotFoundError"),
    ],
)
def test_a_chapter_that_stands_alone_has_the_wheel_and_nothing_else(source, message):
    Path("2_method").mkdir()
    Path("2_method/beside.txt").touch()
    error = run(notebook_of(source).rename("2_method/chapter.ipynb").resolve()).error
    assert error is None if message is None else message in error


def test_the_list_of_chapters_refuses_too_few_and_leaves_none_out(tmp_path):
    with pytest.raises(SystemExit, match="found 0 chapters"):
        chapters(tmp_path)
    (tmp_path / "nbs/1_start/deeper").mkdir(parents=True)
    for number in range(FEWEST):
        (tmp_path / f"nbs/1_start/{number}.ipynb").touch()
    assert len(chapters(tmp_path)) == FEWEST
    (tmp_path / "nbs/1_start/deeper/lost.ipynb").touch()
    with pytest.raises(SystemExit, match="lost.ipynb"):
        chapters(tmp_path)
