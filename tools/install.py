"""Install the checkout into the environment of the Python that runs this: install.py [--demo | --lowest] [EXTRA ...]

On Linux, PyPI's torch brings gigabytes of CUDA libraries. Without an NVIDIA driver they are of no use, so PyTorch's own
CPU wheels are tried first. The variable TORCH_INDEX names another index to try, or none if it is empty.

uv installs the same packages in a sixth of the time, but ignores pip's settings, such as a mirror, local wheels or a
constraint, and its --torch-backend fails outright where PyTorch's index cannot be reached."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import threading
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

ROOT = Path(__file__).resolve().parents[1]
CPU_INDEX = "https://download.pytorch.org/whl/cpu"
PATIENCE = 4  # seconds
PAIR = ("torch", "torchvision")  # A torchvision loads only beside the build of torch that it was compiled for.
# The packages that the demo does without, and the modules that are missing as a result.
NOT_FOR_DEMO = {
    "dask": ["dask", "distributed"],
    "ipykernel": ["ipykernel", "IPython"],
    "papermill": ["papermill", "nbclient", "nbformat", "jupyter_client", "jupyter_core"],
    "pyarrow": ["pyarrow"],
    "pycocotools": ["pycocotools"],
    "timm": ["timm", "huggingface_hub"],
}


def name_of(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0]


def requirements(extras: Iterable[str] = ()) -> list[str]:
    """What pyproject.toml asks for, with `extras` and the extras that those include."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    found = list(project["dependencies"])
    for extra in extras:
        if extra not in project["optional-dependencies"]:
            sys.exit(f"pyproject.toml has no extra {extra!r}")
        for requirement in project["optional-dependencies"][extra]:
            own = re.fullmatch(r"certdw\[(.+)\]", requirement)
            found += requirements(own[1].split(",")) if own else [requirement]
    return list(dict.fromkeys(found))


def lowest(requirement: str) -> str:
    """The same requirement, held to its lower bound."""
    return requirement.replace(">=", "==")


def has_nvidia_driver() -> bool:
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None


def preferred_index() -> str:
    """Where to look for torch before PyPI, or "". On macOS and Windows, PyPI's wheels have no CUDA."""
    return os.environ.get("TORCH_INDEX", CPU_INDEX if sys.platform == "linux" and not has_nvidia_driver() else "")


def answers(index: str) -> bool:
    """Whether `index` lists torch within `PATIENCE`. pip would try again and again, for minutes."""
    listed = threading.Event()

    def ask() -> None:
        with suppress(OSError, ValueError, HTTPException), urlopen(f"{index.rstrip('/')}/torch/"):
            listed.set()

    asking = threading.Thread(target=ask, daemon=True)  # a socket's timeout would not cover looking the name up
    asking.start()
    asking.join(PATIENCE)
    return listed.is_set()


def pip(*arguments: str) -> bool:
    return subprocess.run([sys.executable, "-m", "pip", "-qq", *arguments]).returncode == 0


def pair_loads() -> bool:
    return subprocess.run([sys.executable, "-c", "import torchvision"], capture_output=True).returncode == 0


def remove_pair() -> None:
    pip("uninstall", "--yes", *PAIR)


def install(wanted: list[str], options: Iterable[str] = ()) -> None:
    """Install `wanted` with pip's `options`, such that torch and torchvision fit each other, or exit."""
    command = ["install", *options]
    if not pair_loads():
        remove_pair()
        if index := preferred_index():
            print(f"Looking for PyTorch at {index}", flush=True)
            pair = [requirement for requirement in wanted if name_of(requirement) in PAIR]
            found = answers(index) and pip(*command, "--no-deps", "--index-url", index, *pair)
            if found and pip(*command, *wanted) and pair_loads():
                return
            print("That did not work. Taking the ordinary wheels, which on Linux include CUDA.", flush=True)
            remove_pair()
    if not pip(*command, *wanted):
        sys.exit("pip could not install the requirements")
    if not pair_loads():
        sys.exit("torchvision does not load beside this torch; set TORCH_INDEX to an index that has both")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("extras", nargs="*", metavar="EXTRA", help="an extra of pyproject.toml")
    parser.add_argument("--demo", action="store_true", help="only what `certdw demo` needs")
    parser.add_argument("--lowest", action="store_true", help="every requirement at its lower bound")
    arguments = parser.parse_args()
    wanted = requirements(arguments.extras)
    if arguments.demo:
        wanted = [requirement for requirement in wanted if name_of(requirement) not in NOT_FOR_DEMO]
    if arguments.lowest:
        wanted = list(map(lowest, wanted))
    print(f"Installing {len(wanted)} packages and what they need into {sys.prefix}. This takes minutes.", flush=True)
    # The demo imports a small part of them, and Python compiles that part once, unless it is told to keep no bytecode.
    install(wanted, ["--no-compile"] if arguments.demo and not sys.dont_write_bytecode else [])
    if not pip("install", "--no-deps", "--editable", str(ROOT)):
        sys.exit("pip could not install certdw")


if __name__ == "__main__":
    main()
