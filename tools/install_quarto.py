"""Make `quarto` a command of the environment of the Python that runs this: install_quarto.py

A Quarto that is on PATH is kept. Otherwise it comes from conda-forge if micromamba, mamba or conda is there, and else
from `quarto-cli`, its makers' package on PyPI, which downloads their release."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PREFIX = ROOT / ".venv-quarto"
QUARTO = ">=1.9,<2"
MANAGERS = ("micromamba", "mamba", "conda")
# conda-forge's Quarto needs its activation scripts. They give a wrong place for its fast HTML parser.
LAUNCHER = """#!/bin/sh
export CONDA_PREFIX={prefix}
for script in "$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do . "$script"; done
export QUARTO_DENO_DOM="${{DENO_DOM_PLUGIN:-}}"
exec "$CONDA_PREFIX/bin/quarto" "$@"
"""


def works(command: str | Path | None) -> bool:
    if not command or not shutil.which(command):
        return False
    return subprocess.run([command, "--version"], capture_output=True).returncode == 0


def from_conda(manager: str, launcher: Path) -> bool:
    if not (PREFIX / "bin/quarto").exists():
        channel = ["--override-channels", "--channel", "conda-forge"]
        subprocess.run([manager, "create", "--yes", "--quiet", "--prefix", PREFIX, *channel, f"quarto{QUARTO}"])
    launcher.write_text(LAUNCHER.format(prefix=shlex.quote(str(PREFIX))), encoding="utf-8")
    launcher.chmod(0o755)
    if not works(launcher):
        launcher.unlink()
    return launcher.exists()


def from_makers(launcher: Path) -> bool:
    subprocess.run([sys.executable, "-m", "pip", "-qq", "install", f"quarto-cli{QUARTO}"])
    return works(launcher)


def main() -> None:
    launcher = Path(sys.executable).with_name("quarto")
    if works(launcher) or works("quarto"):
        return
    print("Installing Quarto, which takes about 0.5 GB.", flush=True)
    managers = filter(None, [*map(shutil.which, MANAGERS), os.environ.get("CONDA_EXE")])
    if not any(from_conda(manager, launcher) for manager in managers) and not from_makers(launcher):
        sys.exit("Quarto could not be installed. Get it from https://quarto.org/docs/get-started/ and try again.")


if __name__ == "__main__":
    main()
