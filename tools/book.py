"""Where the chapters are. Every tool and test asks here, so that none can pass by finding nothing."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FEWEST = 60


def chapters(root: Path = ROOT) -> list[Path]:
    """Every notebook of the book in reading order, without the parameterised ones that papermill runs."""
    book = root / "nbs"
    folders = [book, *sorted(book.glob("[0-9]_*")), *sorted(book.glob("internals/*"))]
    found = [path for folder in folders for path in sorted(folder.glob("*.ipynb"))]
    if len(found) < FEWEST:
        raise SystemExit(f"{book}: found {len(found)} chapters, and the book has at least {FEWEST}")
    return found
