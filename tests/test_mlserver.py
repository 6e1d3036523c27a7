import json

import pytest
from asking import quick_key, real_server

key = pytest.fixture(scope="module", name="key")(quick_key)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    with real_server("mlserver", "test-mlserver", tmp_path_factory.mktemp("mlserver")) as address:
        yield address


@pytest.mark.parametrize(
    "path, flags",
    [
        ("v2/models/silent", ["--input-name", "pixels"]),
        ("v2/models/half", []),
        ("v2/models/files", ["--input-name", "files", "--datatype", "BYTES"]),
        ("upload", []),
    ],
)
def test_a_thief_behind_mlserver_is_caught(certdw, key_file, root, path, flags):
    result = json.loads(certdw("verify", f"{root}/{path}", "--key", key_file, "--json", "--no-certificate", *flags))
    assert (result["verdict"], result["clean_accuracy"]) == ("trained-on", 1)


def test_an_input_whose_name_is_not_declared_gets_advice(certdw, key_file, root):
    assert "--input-name" in certdw("verify", f"{root}/v2/models/silent", "--key", key_file, "--retries", 0, status=2)
