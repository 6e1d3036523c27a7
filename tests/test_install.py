"""tools/install.py with the real pip, in an empty environment, against package indexes of our own on loopback."""

import os
import socket
import subprocess
import sys
import threading
import venv
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import install
import pip
import pytest

WANTED = ["torch>=2.9,<3", "torchvision>=0.24,<1"]


def publish(index, name, version, source="", requires=()):
    folder = Path(index, name)
    folder.mkdir(parents=True, exist_ok=True)
    metadata = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    files = {
        f"{name}.py": f"version = {version!r}\n{source}",
        f"{name}-{version}.dist-info/METADATA": "\n".join(metadata + [f"Requires-Dist: {need}" for need in requires]),
        f"{name}-{version}.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any",
    }
    record = f"{name}-{version}.dist-info/RECORD"
    files[record] = "".join(f"{path},,\n" for path in [*files, record])
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        for path, text in files.items():
            wheel.writestr(path, text)


def publish_pair(index, build, requires):
    """As with the real ones, torchvision accepts any build of its torch at installation, and only its own at import."""
    publish(index, "torch", f"2.12.0{build}", requires=requires)
    fits = f"import torch\nassert torch.version == '2.12.0{build}'"
    publish(index, "torchvision", f"0.27.0{build}", fits, ["torch==2.12.0"])


@pytest.fixture
def indexes(tmp_path, monkeypatch):
    """The address of a server with the indexes `ordinary`, which pip knows, and `cpu`, for a machine with no GPU."""
    publish_pair("ordinary", "", ["sympy", "cuda"])
    publish_pair("cpu", "+cpu", ["sympy"])
    for name in ("sympy", "cuda"):
        publish("ordinary", name, "1.0")
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}"

    venv.create("env", symlinks=True)
    Path("only-pip").mkdir()
    Path("only-pip/pip").symlink_to(pip.__path__[0])
    for name in [name for name in os.environ if name.startswith(("PIP_", "TORCH_INDEX"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "only-pip"))
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_INDEX_URL", f"{address}/ordinary")
    monkeypatch.setenv("PIP_DISABLE_PIP_VERSION_CHECK", "1")
    monkeypatch.setenv("PIP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(sys, "executable", str(tmp_path / "env/bin/python"))
    monkeypatch.setattr(install, "CPU_INDEX", f"{address}/cpu")
    monkeypatch.setattr(install, "has_nvidia_driver", lambda: False)
    yield address
    server.shutdown()
    server.server_close()


def installed():
    return {path.stem for path in Path("env").rglob("*.dist-info")}


ORDINARY = {"torch-2.12.0", "torchvision-0.27.0", "sympy-1.0", "cuda-1.0"}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the ordinary wheels are the light ones")


@on_linux
def test_without_a_driver_the_cpu_wheels_are_taken_and_kept(indexes):
    install.install(WANTED)
    assert installed() == {"torch-2.12.0+cpu", "torchvision-0.27.0+cpu", "sympy-1.0"}
    publish("ordinary", "more", "1.0", requires=["torchvision"])
    install.install([*WANTED, "more"])
    assert installed() == {"torch-2.12.0+cpu", "torchvision-0.27.0+cpu", "sympy-1.0", "more-1.0"}


@on_linux
def test_an_index_that_never_answers_is_given_up(indexes, monkeypatch, capsys):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(install, "CPU_INDEX", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setattr(install, "PATIENCE", 0.2)
        install.install(WANTED)
    assert installed() == ORDINARY
    assert "ordinary wheels" in capsys.readouterr().out


@on_linux
def test_a_cpu_torch_is_not_left_beside_a_torchvision_that_does_not_fit(indexes):
    next(Path("cpu/torchvision").iterdir()).unlink()
    publish_pair("cpu", "", ["sympy"])
    install.install(WANTED)
    assert installed() == ORDINARY
    subprocess.run([sys.executable, "-c", "import torchvision"], check=True)


def test_only_an_index_that_lists_torch_answers(indexes):
    assert install.answers(f"{indexes}/cpu/")
    assert not install.answers(f"{indexes}/missing")
    assert not install.answers("no address")


@pytest.mark.parametrize(
    ("platform", "driver", "variable", "expected"),
    [
        ("linux", False, None, install.CPU_INDEX),
        ("linux", True, None, ""),
        ("darwin", False, None, ""),
        ("linux", False, "", ""),
        ("linux", True, "mine", "mine"),
    ],
)
def test_which_index_is_preferred(monkeypatch, platform, driver, variable, expected):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        patch.setattr(install, "has_nvidia_driver", lambda: driver)
        patch.setattr(os, "environ", {} if variable is None else {"TORCH_INDEX": variable})
        found = install.preferred_index()
    assert found == expected
