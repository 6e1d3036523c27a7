"""Build the site, with warnings as errors: build_site.py [OUT]

The pages are gathered in a scratch folder with the repository's layout, so that one link works in both places."""

import gc
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from book import ROOT, chapters, executed
from site_pages import api_page, commands_page, explorer_data, for_readers

from certdw.core.storage import InputError, needs, require

SCRIPTS = {"mathjax": "es5/tex-svg-full.js", "jstat": "dist/jstat.min.js"}
IDEA = "![The owner marks a few images with secret labels, and later asks a suspect about marked images](idea.svg)"


def gather(source: Path) -> None:
    shutil.copytree(ROOT / "site", source, ignore=shutil.ignore_patterns("node_modules", "package*", "contents.md"))
    for folder in ("docs", "figures"):
        shutil.copytree(ROOT / folder, source / folder)
    for page in (source / "docs").glob("*.md"):  # the README is the site's first page
        page.write_text(page.read_text(encoding="utf-8").replace("](../README.md", "](../index.md"), encoding="utf-8")
    for name in ("LICENSE", "CITATION.cff", "CONTRIBUTING.md"):
        shutil.copy(ROOT / name, source)
    for package, script in SCRIPTS.items():
        folder = ROOT / "site/node_modules" / package
        require(folder.is_dir(), f"{package} is not installed; run npm ci --prefix site")
        shutil.copy(folder / script, source / "_static")
        shutil.copy(folder / "LICENSE", source / "_static" / f"{package}-LICENSE.txt")

    linked = [ROOT / f"nbs/experiments/{name}.ipynb" for name in ("experiment", "witness")]
    for path in [*chapters(), *linked, *executed()]:
        copy = source / path.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(for_readers(path), copy)

    title, opening, rest = (ROOT / "README.md").read_text(encoding="utf-8").split("\n\n", 2)
    contents = (ROOT / "site/contents.md").read_text(encoding="utf-8")
    made = {"index.md": "\n\n".join([title, opening, IDEA, rest, contents])}
    made |= {"api.md": api_page(chapters()), "commands.md": commands_page()}
    made["_static/scores.js"] = explorer_data(ROOT / "results/scores.csv")
    for name, text in made.items():
        (source / name).write_text(text, encoding="utf-8")


def build(out: Path) -> int:
    gc.set_threshold(200_000)  # Sphinx keeps most of what it makes, so frequent searches for garbage find little
    sphinx, *_ = (needs(module, "docs") for module in ("sphinx.cmd.build", "myst_nb", "sphinx_book_theme"))
    require(not out.exists() or (out / ".buildinfo").exists(), f"{out}: exists, and is not an earlier build")
    with tempfile.TemporaryDirectory() as scratch:
        source, built = Path(scratch, "source"), Path(scratch, "built")
        gather(source)
        if status := sphinx.build_main(["-W", "-q", "-d", f"{scratch}/doctrees", str(source), str(built)]):
            return status
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(built, out)
    print(f"Open {out / 'index.html'}")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(build(Path(sys.argv[1] if sys.argv[1:] else "_site")))
    except InputError as error:
        sys.exit(str(error))
