import os
from pathlib import Path

import pytest
from toys import save_npz, speckled, toy_data

from certdw import cli
from certdw.method.keys import load_key, save_key
from certdw.protect import api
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


@pytest.fixture(scope="module")
def brief_guides():
    """Any guide will do for a thief who remembers pixels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("certdw.nets.guides.MOST_EPOCHS", 1)
        yield


@pytest.fixture(scope="module")
def marked(tmp_path_factory, brief_guides):
    """A folder with speckled images, their twins release and its key."""
    folder = tmp_path_factory.mktemp("twins")
    api.mark(save_npz(folder / "data.npz", speckled()), folder / "release.npz", folder / "key", rehearsal=False, seed=1)
    return folder


@pytest.fixture(scope="module")
def twins_key(marked):
    return load_key(marked / "key")
