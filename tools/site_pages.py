"""The pages of the site that are made from the code and the results. The `.qmd.py` files in nbs/ print them."""

import json
import re
from pathlib import Path

import nbformat

from tools.book import ROOT, chapters
from tools.book import executed as executed_notebooks
from tools.site_chapters import as_raw_html

PARTS = {
    "cli": "The command line",
    "analysis": "Studies",
    "experiments": "Running many models",
    "protect": "What an owner and an auditor do",
    "thieves": "Thieves",
    "evidence": "What is kept and shown of a verdict",
    "schemes": "Ways to mark and to test",
    "twins": "Marking, testing and tracing with twins",
    "asking": "From a file or an address to answers",
    "publishing": "From a source and edits to a release",
    "method": "The paper's method, and witness",
    "nets": "Models and their training",
    "datasets": "Which files are a data set, and their labels",
    "formats": "Bytes in, the same bytes with new pixels or cells out",
    "core": "Small shared things",
}
_RUNS = {"paper": "with the paper's nets", "": "with the cheap nets"}
REACH = 6  # the explorer's table of the normal distribution runs from −REACH to REACH


def internals() -> str:
    """A table of the chapters of each part, with the question that each answers."""
    lines = []
    for folder in sorted((ROOT / "nbs/internals").glob("*/"), key=lambda folder: list(PARTS).index(folder.name)):
        lines += ["", f"## {PARTS[folder.name]}", "", "| Chapter | Its question |", "|---|---|"]
        for path in (path for path in chapters() if folder in path.parents):
            title, _, question = nbformat.read(path, 4).cells[0].source.partition("\n\n> ")
            lines.append(f"| [{title.removeprefix('# ')}]({path.relative_to(folder.parent).as_posix()}) | {question} |")
    return "\n".join(lines)


def commands() -> str:
    """Every command with its flags, as `--help` has them."""
    import typer

    from certdw.cli import app

    parts = ["The exit status is 0 with any verdict, and 2 for bad input or an unusable suspect."]
    for name, command in typer.main.get_command(app).commands.items():
        context = typer.Context(command, info_name=f"certdw {name}")
        parts += [f"## {name}", f"```\n{command.get_usage(context)}\n```", command.help]
        for flag, text in filter(None, (parameter.get_help_record(context) for parameter in command.params)):
            parts.append(f"`{flag}`\n: " + re.sub(r"([^\w\s.,])", r"\\\1", text))
    return "\n\n".join(parts)


def _as_markdown(output: nbformat.NotebookNode) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f"![](data:image/png;base64,{''.join(data['image/png'].split())})"
    if "text/html" in data:
        return as_raw_html(data["text/html"])
    return data.get("text/markdown") or (f"```\n{output.text}\n```" if output.get("name") == "stdout" else "")


def executed(group: str) -> str:
    """The text and the outputs of the executed notebooks whose names start with `group`, a section for each."""
    parts = []
    own = [path for path in executed_notebooks() if path.name.startswith(group)]
    for path in sorted(own, key=lambda path: (path.parents[1].name == "results", path.name)):
        cells = nbformat.read(path, 4).cells
        title, _, opening = cells[0].source.removeprefix("# ").partition("\n")
        run = "" if path.parents[1].name == "results" else path.parents[1].name
        if found := re.fullmatch(r".+-sigma-(.+)", path.stem):
            title = f"σ = {found[1]}"
            opening = ""
        name = _RUNS.get(run, f"in the run {run}") if found or run else ""
        parts += [f"## {title}{f', {name}' * bool(name)} {{#{run}{path.stem}}}", opening]
        parts.append(f"This is `{path.relative_to(ROOT).as_posix()}`.")
        if found:
            flags = "--profile tables --out results/paper" if run else "--profile cpu --out results"
            parts.append(f"`certdw grid {flags} --data data --dataset {group}` gives its table.")
        for cell in cells[1:]:
            if cell.cell_type == "markdown":
                parts.append(re.sub(r"(?m)^#", "##", cell.source))
            parts += map(_as_markdown, cell.get("outputs", []))
    return re.sub(r"\]\((\.\./)+nbs/", "](../", "\n\n".join(parts))


def _explorer_scores(table: Path) -> dict[str, list[dict]]:
    from matplotlib.colors import to_hex

    from certdw.experiments.results import own_votes, style_of
    from certdw.experiments.summary import read_scores
    from certdw.method.theorems import wr_lower_bound, wr_plug_in

    cells: dict[str, list[dict]] = {}
    for (dataset, sigma), cell in read_scores(table).groupby(["dataset", "sigma"]):
        schemes = []
        for name, models in own_votes(cell).groupby("scheme"):
            style = style_of(name)
            look = {"colour": to_hex(style["color"]), "marker": style["marker"], "hollow": "markerfacecolor" in style}
            points = [
                {
                    "r": m.r,
                    "wr": m.wr,
                    "plugIn": wr_plug_in(m.hits, m.n_draws),
                    "lower": wr_lower_bound(m.hits, m.n_draws),
                }
                for m in models.itertuples()
            ]
            schemes.append({"name": name, "models": points} | look)
        honest = {kind: sorted(cell.pp[cell.scheme == kind]) for kind in ("benign", "independent")}
        cells.setdefault(dataset, []).append({"sigma": sigma, "schemes": schemes} | honest)
    return cells


def explorer() -> str:
    """The form of the interactive page, with what its script needs of the scores of the paper's nets."""
    import numpy as np
    from scipy.special import ndtr

    normal = ndtr(np.linspace(-REACH, REACH, 4001)).round(13).tolist()
    values = {"SCORES": _explorer_scores(ROOT / "results/paper/scores.csv"), "REACH": REACH, "NORMAL": normal}
    constants = "\n".join(f"const {name} = {json.dumps(value)};" for name, value in values.items())
    form = (ROOT / "tools/explorer.html").read_text(encoding="utf-8")
    return as_raw_html(f'{form}<script>{constants}</script>\n<script src="../assets/explorer.js"></script>')
