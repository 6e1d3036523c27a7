"""Where the chapters are. Every tool and test asks here, so that none can pass by finding nothing."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FEWEST = 70
FEWEST_EXECUTED = 20
STANDALONE = ("1_start", "2_method", "3_beyond")  # the parts whose chapters run with the installed package alone


def chapters(root: Path = ROOT) -> list[Path]:
    """Every notebook of the book in reading order, without the parameterised ones that papermill runs."""
    book = root / "nbs"
    folders = [book, *sorted(book.glob("[0-9]_*")), *sorted(book.glob("internals/**/"))]
    found = [path for folder in folders if folder.name[0] != "." for path in sorted(folder.glob("*.ipynb"))]
    if len(found) < FEWEST:
        raise SystemExit(f"{book}: found {len(found)} chapters, and the book has at least {FEWEST}")
    for path in book.rglob("*.ipynb"):
        if path not in found and path.parent.name != ".ipynb_checkpoints" and path.parent != book / "experiments":
            raise SystemExit(f"{path}: not in a folder of the book, so nothing would run it")
    return found


def executed(root: Path = ROOT) -> list[Path]:
    """The notebooks that papermill ran for the committed results."""
    found = sorted(root.glob("results/**/notebooks/*.ipynb"))
    if len(found) < FEWEST_EXECUTED:
        raise SystemExit(f"{root / 'results'}: found {len(found)} notebooks, and there are at least {FEWEST_EXECUTED}")
    return found


def stands_alone(chapter: Path) -> bool:
    """Whether a chapter must run outside the checkout. The demo's reads the committed results of its other seeds."""
    return chapter.parent.name in STANDALONE and chapter.stem != "03_demo"
