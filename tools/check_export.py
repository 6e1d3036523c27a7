"""Fail unless certdw/ is exactly what nbdev exports from nbs/. The checkout is left as it is."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from book import FEWEST, ROOT


def modules(root: Path) -> dict[str, bytes]:
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in (root / "certdw").rglob("*.py")}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(ROOT / "pyproject.toml", scratch)
        shutil.copytree(ROOT / "nbs", Path(scratch, "nbs"))
        subprocess.run([Path(sys.executable).with_name("nbdev-export")], cwd=scratch, check=True)
        exported, committed = modules(Path(scratch)), modules(ROOT)
    if len(exported) < FEWEST:
        sys.exit(f"nbs/ exports only {len(exported)} modules")
    if stale := sorted(name for name in exported | committed if exported.get(name) != committed.get(name)):
        sys.exit(f"certdw/ differs from the export of nbs/ in {', '.join(stale)}: edit the notebook, then make export")
    print(f"certdw/ equals the export of nbs/ ({len(exported)} modules)")


if __name__ == "__main__":
    main()
