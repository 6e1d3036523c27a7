import json

import pytest
from asking import quick_key, real_server

key = pytest.fixture(scope="module", name="key")(quick_key)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    with real_server("kserve", "test", tmp_path_factory.mktemp("kserve")) as address:
        yield address


@pytest.mark.parametrize("name", ["declared", "silent/infer", "half", "files"])
def test_a_thief_behind_kserve_is_caught(certdw, key_file, root, name):
    flags = ["--key", key_file, "--json", "--no-certificate", "--channel-order", "rgb"]
    result = json.loads(certdw("verify", f"{root}/v2/models/{name}", *flags))
    assert (result["verdict"], result["clean_accuracy"], result["suspect_sha256"]) == ("trained-on", 1, None)


def test_a_thief_behind_the_first_protocol_of_kserve_is_caught(certdw, key_file, root):
    flags = ["--key", key_file, "--json", "--no-certificate", "--channel-order", "rgb"]
    assert json.loads(certdw("verify", f"{root}/v1/models/silent:predict", *flags))["verdict"] == "trained-on"


def test_a_model_that_kserve_does_not_have(certdw, key_file, root):
    assert "HTTP 404" in certdw("verify", f"{root}/v2/models/other", "--key", key_file, status=2)
