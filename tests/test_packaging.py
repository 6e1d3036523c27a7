"""What the package promises to those who install and import it."""

import ast
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import yaml
from book import FEWEST, ROOT
from install import NOT_FOR_DEMO, lowest, name_of, requirements
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from toys import save_npz, toy_data

import certdw

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
CONDA_NAMES = {
    "dask": ["dask-core", "distributed"],
    "matplotlib": ["matplotlib-base"],
    "opencv-python-headless": ["py-opencv"],
    "seaborn": ["seaborn-base"],
    "torch": ["pytorch-cpu"],
}


def printed_by(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_does_not_import_torch():
    assert "verify" in printed_by(
        "import sys, certdw.cli; sys.exit(certdw.cli.run(['--help']) or 'torch' in sys.modules)"
    )


def test_the_names_at_the_top_are_few_and_load_nothing_until_they_are_asked_for():
    assert printed_by("import sys, certdw; print('numpy' in sys.modules)") == "False\n"
    assert 10 <= len(dir(certdw)) <= 20 and all(callable(getattr(certdw, name)) for name in dir(certdw))


def test_every_requirement_has_a_lower_bound_that_test_lowest_can_install():
    for requirement in requirements(PROJECT["optional-dependencies"]):
        assert "==" in {part.operator for part in Requirement(lowest(requirement)).specifier}, requirement
    assert not [requirement for requirement in requirements() if "==" in requirement]
    assert set(requirements(["docs", "hub"])) < set(requirements(["dev"]))


def test_every_library_that_the_package_imports_is_a_requirement():
    sources = list((ROOT / "certdw").rglob("*.py"))
    assert len(sources) >= FEWEST
    imported = set()
    for node in (node for path in sources for node in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.Import):
            imported.update(alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.add(node.module.partition(".")[0])
    declared = {canonicalize_name(name_of(requirement)) for requirement in requirements(["hub"])}
    # These come with a requirement, whose own interface is made of them. The last is in the extra `peers`.
    brought = {
        "distributed",
        "nbformat",
        "nbclient",
        "jupyter_client",
        "jupyter_core",
        "huggingface_hub",
        "google",
        "art",
        "datasets",  # only for one of its own data sets, which the caller has made with it
    }
    providers = packages_distributions()
    for module in imported - sys.stdlib_module_names - brought - {"certdw"}:
        assert declared & set(map(canonicalize_name, providers.get(module, []))), module


def test_the_conda_environment_takes_its_packages_from_pyproject():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))
    python, *packages, pip = environment["dependencies"]
    assert python == "python" + PROJECT["requires-python"]
    assert pip == {"pip": ["--editable ."]}
    names = [conda for name in map(name_of, requirements()) for conda in CONDA_NAMES.get(name, [name])]
    assert sorted(map(name_of, packages)) == sorted([*names, "nomkl", "pip"])
    [torch] = [requirement for requirement in requirements() if name_of(requirement) == "torch"]
    assert torch.partition(",")[0].replace("torch", "pytorch-cpu") in packages


def test_the_workflow_runs_the_readmes_tests_and_the_slow_ones():
    workflow = yaml.safe_load((ROOT / ".github/workflows/test.yml").read_text(encoding="utf-8"))
    assert "make test-all" in [step.get("run") for step in workflow["jobs"]["test"]["steps"]]
    assert "\nmake test " in (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_steps_of_the_demo_need_nothing_that_make_demo_leaves_out():
    assert NOT_FOR_DEMO.keys() < set(map(name_of, requirements()))
    missing = [module for modules in NOT_FOR_DEMO.values() for module in modules]
    script = f"""import sys
sys.modules.update(dict.fromkeys({missing}))
import certdw.cli, certdw.demo
for command in [
    "mark mnist5k --out marked.npz --key owner.key --seed 0 --scheme witness",
    "mark {save_npz("toy.npz", toy_data(200))} --out twins.npz --key twins.key --no-rehearsal",
    "train marked.npz --out model.onnx --epochs 1",
    "verify model.onnx --key owner.key --report report.html --no-certificate",
]:
    assert certdw.cli.run(command.split()) == 0
"""
    assert "test accuracy" in printed_by(script)
    assert Path("report.html").is_file()
