import json
import os
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest
from toys import Net

from certdw.nets.classifiers import to_onnx


@pytest.fixture(scope="module")
def models(key, tmp_path_factory):
    if not (python := os.environ.get("CERTDW_TEST_KSERVE")):
        pytest.skip("set CERTDW_TEST_KSERVE to a Python that has kserve, as make test does")
    path = tmp_path_factory.mktemp("kserve") / "thief.onnx"
    path.write_bytes(to_onnx(Net(key), np.zeros((1, 3, 16, 16), np.float32)))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [python, Path(__file__).parent / "servers/serve_kserve.py", path, str(listener.fileno())]
        server, port = subprocess.Popen(command, pass_fds=[listener.fileno()]), listener.getsockname()[1]
    yield f"http://127.0.0.1:{port}/v2/models/"
    server.kill()
    server.wait()


@pytest.mark.parametrize("name", ["declared", "silent/infer"])
def test_a_thief_behind_kserve_is_caught(certdw, key_file, models, name):
    result = json.loads(certdw("verify", models + name, "--key", key_file, "--json", "--no-certificate"))
    assert (result["verdict"], result["clean_accuracy"], result["suspect_sha256"]) == ("trained-on", 1, None)


def test_a_model_that_kserve_does_not_have(certdw, key_file, models):
    assert "HTTP 404" in certdw("verify", models + "other", "--key", key_file, status=2)
