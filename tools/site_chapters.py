"""The processor that `nbdev-docs` runs on each chapter, after its own. `[tool.nbdev]` in pyproject.toml names it."""

import ast
import base64
import mimetypes
import re
import textwrap
from pathlib import Path
from typing import Any

from fastcore.nbio import mk_cell
from nbdev.config import get_config
from nbdev.process import Processor

from tools.book import stands_alone

FIGURE = re.compile(r"(?<=\]\()(?:\.\./)+figures/[^)]+")
EXECUTED = re.compile(r"(?<=\]\()(?:\.\./)+results/(?:(\w+)/)?notebooks/(([a-z0-9]+)[^)]*)\.ipynb")
Definition = ast.FunctionDef | ast.ClassDef


def as_data_address(path: Path) -> str:
    """An image as an address. Quarto sees only nbs/, and the figures lie outside it."""
    return f"data:{mimetypes.guess_type(path)[0]};base64,{base64.b64encode(path.read_bytes()).decode()}"


def as_raw_html(html: str) -> str:
    """An HTML output as Markdown. Left as HTML, it would make Quarto fetch scripts for widgets from the internet."""
    if "<th>agrees</th>" in html:
        html = html.replace('class="dataframe"', 'class="dataframe claims"')
    return f"\n``````{{=html}}\n{html}\n``````\n"


def is_imports(source: str) -> bool:
    return all(isinstance(node, ast.Import | ast.ImportFrom) for node in ast.parse(source).body)


def signature(node: Definition, source: str) -> str:
    """A definition as it is written, without its docstring and body. A class keeps its fields."""
    lines = source.splitlines()
    shown = lines[node.lineno - 1 : max(node.lineno, node.body[0].lineno - 1)]
    for member in node.body if isinstance(node, ast.ClassDef) else ():
        if isinstance(member, ast.AnnAssign):
            shown += lines[member.lineno - 1 : member.end_lineno]
        elif isinstance(member, ast.FunctionDef) and (member.name == "__init__" or member.name[0] != "_"):
            shown += [f"    @{ast.unparse(decorator)}" for decorator in member.decorator_list]
            shown.append(signature(member, source))
            shown += [f"        {line}" for line in _summary(member)]
    return "\n".join(shown)


def _summary(method: ast.FunctionDef) -> list[str]:
    return [f'"{line}"' for line in (ast.get_docstring(method) or "").splitlines()[:1]]


def described(docstring: str) -> str:
    """A docstring as Markdown, with a list for each section such as `Args:`."""
    parts = []
    for paragraph in docstring.split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        if heading in ("Args:", "Returns:", "Raises:"):
            items = re.sub(r"(?m)^([\w, ]+):", r"- `\1`:", textwrap.dedent(body))
            paragraph = f"**{heading}**\n\n{items}"
        parts.append(paragraph)
    pieces = "\n\n".join(parts).split("`")
    pieces[::2] = [re.sub(r"[$@<\\]", r"\\\g<0>", text) for text in pieces[::2]]
    return "`".join(pieces)


def reference(module: str, sources: list[str]) -> str:
    """The section that lists the public functions and classes of the exported `sources`, or "" if there are none."""
    entries = []
    for source in sources:
        for node in ast.parse(source).body:
            if isinstance(node, Definition) and not node.name.startswith("_"):
                entries.append(f"### `{node.name}` {{#certdw.{module}.{node.name}}}")
                entries += [f"```python\n{signature(node, source)}\n```", described(ast.get_docstring(node) or "")]
    return "\n\n".join(["## Reference", f"These are in `certdw.{module}`.", *entries]) if entries else ""


def colab_badge(repository: str, branch: str, chapter: str) -> str:
    """A link that opens `chapter`, a path from the repository's root, in Colab; "" unless GitHub is configured."""
    found = re.fullmatch(r"https://github\.com/([\w.-]+/[\w.-]+?)(\.git)?", repository)
    if not found or not stands_alone(Path(chapter)):
        return ""
    address = f"https://colab.research.google.com/github/{found[1]}/blob/{branch}/{chapter}"
    button = f"[Open in Colab]({address}){{.btn .btn-sm .btn-outline-primary}}"
    return f"{button} and run `%pip install git+{repository}` first."


class ForReaders(Processor):
    """Shows exported code in its place, folds imports, adds the reference, and mends links that leave the book."""

    def __init__(self, nb: Any) -> None:
        super().__init__(nb)
        self.path = Path(nb.path_).resolve()
        self.module = ""
        self.exported: list[str] = []
        # The reference is read from the source, so nbdev need run a chapter only if it calls show_doc itself.
        nb.has_docs_ = any(re.search(r"(?m)^show_doc\(", cell.source) for cell in nb.cells if cell.cell_type == "code")

    def cell(self, cell: Any) -> None:
        if cell.cell_type == "markdown":
            cell.source = FIGURE.sub(lambda found: as_data_address(self.path.parent / found[0]), cell.source)
            cell.source = EXECUTED.sub(r"/executed/\3.qmd#\1\2", cell.source)
        elif cell.cell_type == "code":
            self.code(cell)

    def code(self, cell: Any) -> None:
        if "default_exp" in cell.directives_:
            self.module = cell.directives_["default_exp"]
            cell.source = None
            return
        if cell.directives_.keys() & {"export", "exports"}:
            self.exported.append(cell.source)
        if is_imports(cell.source):
            summary = "Imports of the module" if "export" in cell.directives_ else "Imports of the examples"
            cell.source = f"#| code-fold: true\n#| code-summary: {summary}\n{cell.source}"
        elif "export" in cell.directives_:
            cell.source = f"#| classes: exported\n{cell.source}"
        for output in cell.get("outputs", []):
            if html := output.get("data", {}).get("text/html"):
                output["data"] = {"text/markdown": as_raw_html("".join(html))}

    def end(self) -> None:
        config = get_config()
        chapter = self.path.relative_to(config.config_path.resolve()).as_posix()
        if badge := colab_badge(config.git_url, config.branch, chapter):
            self.nb.cells.insert(1, mk_cell(badge, "markdown"))
        if section := reference(self.module, self.exported):
            self.nb.cells.append(mk_cell(section, "markdown"))
