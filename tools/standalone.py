"""Make this process look like one in which `pip install certdw` is all that was done."""

import os
import shutil
import sys
from importlib.metadata import PackageNotFoundError, distribution, distributions
from pathlib import Path

from book import ROOT
from install import requirements
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def brought_by_package() -> set[str]:
    """The distributions that the package requires, directly or through others."""
    seen: set[tuple[str, str]] = set()
    waiting = [Requirement(text) for text in requirements()]
    while waiting:
        requirement = waiting.pop()
        name = canonicalize_name(requirement.name)
        for extra in {extra for extra in ["", *requirement.extras] if (name, extra) not in seen}:
            seen.add((name, extra))
            try:
                further = map(Requirement, distribution(name).requires or [])
            except PackageNotFoundError:
                continue
            waiting += [each for each in further if not each.marker or each.marker.evaluate({"extra": extra})]
    return {name for name, _ in seen}


def foreign_modules() -> set[str]:
    """The top-level modules that are installed here, and that the package does not bring."""
    brought = brought_by_package() | {"certdw"}
    modules: dict[bool, set[str]] = {True: set(), False: set()}
    for installed in distributions():
        paths = (installed.read_text("RECORD") or "").splitlines()
        tops = {path.partition("/")[0].partition(".")[0] for path in paths}
        modules[canonicalize_name(installed.name) in brought] |= tops
    return modules[False] - modules[True] - sys.stdlib_module_names


def unpack_wheel(folder: Path) -> None:
    """Put into `folder` the files that the package's wheel has."""
    from hatchling.builders.wheel import WheelBuilder

    for file in WheelBuilder(str(ROOT)).recurse_included_files():
        (folder / file.distribution_path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file.path, folder / file.distribution_path)


def leave_checkout(scratch: Path) -> None:
    """Move to an empty folder in `scratch`, import certdw from a wheel's files, and refuse every foreign module."""
    unpack_wheel(scratch / "installed")
    foreign = foreign_modules()
    checkout = (ROOT, ROOT / "tools", ROOT / "tests")
    sys.path[:] = [str(scratch / "installed"), *(entry for entry in sys.path if Path(entry).resolve() not in checkout)]
    for name in [name for name in sys.modules if name.partition(".")[0] in foreign]:
        del sys.modules[name]
    sys.modules.update(dict.fromkeys(foreign))  # importing a name that maps to None fails
    (scratch / "elsewhere").mkdir()
    os.chdir(scratch / "elsewhere")
