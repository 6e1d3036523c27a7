"""The pages and data of the site that are made from the notebooks, the code and the scores."""

import json
import re
from pathlib import Path

import nbformat
import typer
from book import ROOT
from matplotlib.colors import to_hex

from certdw.cli import app
from certdw.experiments.results import own_votes, style_of
from certdw.experiments.summary import read_scores
from certdw.method.theorems import wr_lower_bound

DIRECTIVE = re.compile(r"^#\|.*\n?", re.MULTILINE)
HIDDEN = re.compile(r"#\| *hide\b|_before = |_given = ")  # the last two guard papermill's parameters


def for_readers(path: Path) -> nbformat.NotebookNode:
    """A notebook without nbdev's directives and hidden cells. An executed one gets its parameters in its title."""
    notebook, cells = nbformat.read(path, 4), []
    for cell in notebook.cells:
        if cell.cell_type == "code":
            folded = path.parent.name == "notebooks" or "#| code-fold: true" in cell.source
            hidden, cell.source = HIDDEN.match(cell.source), DIRECTIVE.sub("", cell.source)
            if hidden or not cell.source.strip():
                continue
            cell.metadata.tags = ["hide-input"] if folded else []
            for data in (output.get("data", {}) for output in cell.outputs):
                if "<th>agrees</th>" in data.get("text/html", ""):
                    data["text/html"] = data["text/html"].replace('class="dataframe"', 'class="dataframe prose"')
        cells.append(cell)
    if found := re.fullmatch(r"(.+)-sigma-(.+)|witness-(.+)", path.stem):
        title = f"The witness scheme on {found[3]}" if found[3] else f"{found[1]} at σ = {found[2]}"
        title += ", with the paper's net" * (path.parts[-3] == "slice")
        cells[0].source = f"# {title}\n" + cells[0].source.partition("\n")[2]
    notebook.cells = cells
    notebook.metadata.language_info = {"name": "python", "pygments_lexer": "python"}
    notebook.metadata.orphan = path.parent.name == "experiments"
    return notebook


def api_page(chapters: list[Path]) -> str:
    """Every public name of the package, module by module in the book's order."""
    parts = ["# Python API", "`certdw.mark`, `calibrate`, `train` and `verify` are those of `certdw.protect.api`."]
    for chapter in chapters:
        found = re.search(r"#\| default_exp ([a-z][\w.]*)", chapter.read_text(encoding="utf-8"))
        if found and not found[1].startswith("cli"):
            parts += [f"## certdw.{found[1]}", f"From the chapter []({chapter.relative_to(ROOT).as_posix()})."]
            parts.append(f"```{{eval-rst}}\n.. automodule:: certdw.{found[1]}\n```")
    return "\n\n".join(parts) + "\n"


def commands_page() -> str:
    """Every command with its flags, as `--help` has them."""
    parts = ["# Commands", "The status is 0 with any verdict, and 2 for bad input or an unusable suspect."]
    for name, command in typer.main.get_command(app).commands.items():
        context = typer.Context(command, info_name=f"certdw {name}")
        parts += [f"## {name}", f"```\n{command.get_usage(context)}\n```", command.help]
        for flag, text in filter(None, (parameter.get_help_record(context) for parameter in command.params)):
            parts.append(f"`{flag}`\n: " + re.sub(r"([^\w\s.,])", r"\\\1", text))
    return "\n\n".join(parts) + "\n"


def explorer_data(table: Path) -> str:
    """A script that holds what the interactive page needs of a score table. A script opens without a server."""
    cells: dict[str, list[dict]] = {}
    for (dataset, sigma), cell in read_scores(table).groupby(["dataset", "sigma"]):
        schemes = []
        for name, models in own_votes(cell).groupby("scheme"):
            style = style_of(name)
            look = {"colour": to_hex(style["color"]), "marker": style["marker"], "hollow": "markerfacecolor" in style}
            points = [{"r": m.r, "wr": m.wr, "lower": wr_lower_bound(m.hits, m.n_draws)} for m in models.itertuples()]
            schemes.append({"name": name, "models": points} | look)
        honest = {kind: sorted(cell.pp[cell.scheme == kind]) for kind in ("benign", "independent")}
        cells.setdefault(dataset, []).append({"sigma": sigma, "schemes": schemes} | honest)
    return f"const SCORES = {json.dumps(cells)};\n"
