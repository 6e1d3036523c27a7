import subprocess
import sys
import tomllib
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[1]


def test_help_does_not_import_torch():
    script = "import sys, certdw.cli; sys.exit(certdw.cli.run(['--help']) or 'torch' in sys.modules)"
    assert "verify" in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout


def test_the_conda_environment_takes_its_packages_from_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    python, _, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    [install] = pip["pip"]
    assert python == "python=" + project["requires-python"].removeprefix(">=")
    assert (
        set(install.removeprefix("--editable .[").removesuffix("]").split(","))
        <= project["optional-dependencies"].keys()
    )
