import os
from pathlib import Path

import pytest
from toys import toy_data

from certdw import cli
from certdw.method.keys import save_key
from certdw.protect.marking import Options, mark_dataset

pytest_plugins = ["harness"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def certdw(capsys):
    """Run a command, check its status, and return what it printed: the result, or the one line of an error."""

    def run(*arguments, status=0):
        capsys.readouterr()
        returned = cli.run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert returned == status, err
        if status:
            assert not out and err.count("\n") == 1 and "certdw: error: " in err
        return err if status else out

    return run


@pytest.fixture(scope="session")
def key():
    return mark_dataset(toy_data(), Options("witness", seed=1))[0]


@pytest.fixture
def key_file(key):
    save_key(key, "owner.key")
    return Path("owner.key")


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("CERTDW_TEST_DATA"):
        pytest.skip("set CERTDW_TEST_DATA to a folder with imagenette/ and gtsrb-layouts/")
    return Path(os.environ["CERTDW_TEST_DATA"])
