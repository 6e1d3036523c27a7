"""What the book promises its readers, checked on its source."""

import ast
import inspect
import re

import nbformat
import pytest
from book import ROOT, chapters, stands_alone

import certdw
from certdw.asking.adapter import Preprocessing
from certdw.method.benign import calibrated
from certdw.nets.training import Recipe
from certdw.protect.marking import Options

BOOK = {path: nbformat.read(path, 4).cells for path in chapters()}
FOR_READERS = [path for path in BOOK if path.parent.name[0].isdigit()]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "nbs").rglob("*.md")]


def text_of(path):
    if path.suffix == ".md":
        return path.read_text(encoding="utf-8")
    return "\n".join(cell.source for cell in BOOK[path] if cell.cell_type == "markdown")


def statements(path, prefix=""):
    cells = [cell for cell in BOOK[path] if cell.cell_type == "code" and cell.source.startswith(prefix)]
    return [node for cell in cells for node in ast.parse(cell.source).body]


def test_the_first_cell_holds_only_what_nbdev_keeps_of_it():
    assert not [path.name for path, cells in BOOK.items() if not re.fullmatch(r"# .+\n\n> .+", cells[0].source)]


def test_the_tour_the_tutorial_and_the_method_stand_alone():
    names = {path.stem.partition("_")[2] for path in BOOK if stands_alone(path)}
    assert names >= {"tour", "tutorial", "watermarking", "smoothing", "calibration", "theorems", "verification"}
    assert names >= {"witness", "twins"}


def test_every_chapter_has_a_picture():
    for path in FOR_READERS:
        outputs = [output for cell in BOOK[path] for output in cell.get("outputs", [])]
        assert "![" in text_of(path) or any("image/png" in output.get("data", {}) for output in outputs), path.name


def test_the_results_are_thirteen_questions_that_export_nothing():
    results = [path for path in FOR_READERS if path.parent.name[0] in "45"]
    assert len(results) <= 13 and all(BOOK[path][0].source.partition("\n")[0].endswith("?") for path in results)
    assert not [path.name for path in results if statements(path, "#| export")]


def test_a_reader_meets_one_assignment_a_line():
    for path in FOR_READERS:
        for node in (node for statement in statements(path) for node in ast.walk(statement)):
            if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple):
                assert not isinstance(node.value, ast.Tuple), f"{path.name}: {ast.unparse(node)}"


@pytest.mark.parametrize(
    ("name", "settings"), [("mark", Options), ("calibrate", calibrated), ("train", Recipe), ("verify", Preprocessing)]
)
def test_an_owners_function_names_and_documents_each_option(name, settings):
    function = getattr(certdw, name)
    parameters = inspect.signature(function).parameters
    documented = set(", ".join(re.findall(r"(?m)^ {4}(\w[\w, ]*):", inspect.getdoc(function))).split(", "))
    assert parameters.keys() <= documented
    assert inspect.signature(settings).parameters.keys() - {"x_test", "y_test"} <= parameters.keys()


def test_the_bibliography_has_exactly_what_is_cited():
    entries = re.findall(r"(?m)^@\w+\{(\w+),", (ROOT / "nbs/references.bib").read_text(encoding="utf-8"))
    cited = {key for path in [*BOOK, *PAGES] for key in re.findall(r"@([a-z]+\d{4}[a-z]+)", text_of(path))}
    assert sorted(entries) == sorted(cited)


def test_every_link_works_in_a_clone_too():
    for path in [*BOOK, *PAGES]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", text_of(path)):
            assert (path.parent / target).exists(), f"{path.name}: {target}"
