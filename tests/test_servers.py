import base64
import io
import json
import os
import shutil
import ssl
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import tenacity
import torch
from asking import Replying, quick_key, serving
from PIL import Image
from toys import Net, function

from certdw.asking.candidates import N_CONFIRMED_FIRST, N_REPEATED, N_WATCHING
from certdw.asking.journal import MOST_CONFIRMED
from certdw.asking.servers import DATATYPES
from certdw.datasets.data import as_batch
from certdw.method.witness import n_witness_queries

key = pytest.fixture(scope="module", name="key")(quick_key)
LENGTH = "Inference-Header-Content-Length"


def names(server, batch):
    labels = [f"class {k}" for k in server.model(batch)]
    return [{"name": "label", "datatype": "BYTES", "shape": [len(labels)], "data": labels}]


class Handler(Replying):
    """The Open Inference Protocol, with whatever faults a test puts in `server.fault`."""

    def do_GET(self):
        if self.path.partition("?")[0].endswith("/v2"):
            return self.reply(200, {"extensions": self.server.extensions})
        declared = {"name": "pixels", "datatype": self.server.datatype, "shape": self.server.shape}
        self.reply(self.server.metadata_status, {"inputs": [declared]})

    def pixels(self, tensor, raw):
        if tensor["datatype"] == "BYTES":
            files, stream = [base64.b64decode(text) for text in tensor.get("data", ())], io.BytesIO(raw)
            while length := stream.read(4):
                files.append(stream.read(int.from_bytes(length, "little")))
            return np.stack([Image.open(io.BytesIO(file)) for file in files])
        values = np.frombuffer(raw, DATATYPES[tensor["datatype"]]) if raw else np.array(tensor["data"])
        values = values.reshape(tensor["shape"]).astype(float)
        return {"INT8": values + 128, "UINT8": values}.get(tensor["datatype"], 255 * values)

    def do_POST(self):
        body = self.body()
        length = int(self.headers.get(LENGTH, len(body)))
        [tensor] = json.loads(body[:length])["inputs"]
        self.server.tokens.add(self.headers["Authorization"])
        self.server.requests += 1
        if fault := self.server.fault(self.server.requests, tensor["shape"][0]):
            return None if fault == "hang up" else self.reply(*fault)
        if ("binary" if LENGTH in self.headers else "json") not in self.server.takes:
            return self.reply(400, {"error": "not in this form"})
        pixels = self.pixels(tensor, body[length:])
        if pixels.shape[1:] != (16, 16, 3):
            return self.reply(500, {"error": "wrong shape"})
        self.server.billed += len(pixels)
        outputs = self.server.outputs(self.server, as_batch(pixels))
        raw = b"".join(output.pop("raw", b"") for output in outputs)
        head = json.dumps({"outputs": outputs}).encode()
        self.reply(200, head + raw, {LENGTH: len(head)} if raw else {})


def state(key):
    protocol = {"extensions": ["binary_tensor_data"], "takes": ("json", "binary"), "metadata_status": 200}
    model = {"model": function(key), "datatype": "UINT8", "shape": [-1, 16, 16, 3], "outputs": names}
    return protocol | model | {"fault": lambda *_: None, "requests": 0, "billed": 0, "tokens": set()}


@pytest.fixture
def server(key, monkeypatch):
    with serving(Handler, **state(key), waits=[]) as server:
        server.url = f"{server.root}/v2/models/thief"
        monkeypatch.setattr(tenacity.nap, "time", type("Clock", (), {"sleep": server.waits.append}))
        yield server


@pytest.fixture
def verify(certdw, server, key_file):
    command = ["--key", key_file, "--json", "--channel-order", "rgb"]
    return lambda *flags, status=0: certdw("verify", server.url, *command, *flags, status=status)


def test_passing_faults_are_retried_with_back_off(server, verify):
    faults = {1: (503, {}), 2: (500, {}), 3: "hang up", 5: (429, {}, {"Retry-After": "7"})}
    server.fault = lambda request, size: faults.get(request)
    assert json.loads(verify("--no-certificate"))["verdict"] == "trained-on"
    assert server.waits == [0.25, 0.5, 1, 7] and os.listdir() == ["owner.key"]


def test_a_server_that_never_answers_times_out(server, verify):
    released = threading.Event()
    server.fault = lambda *_: released.wait(20) and "hang up"
    assert "Timeout" in verify("--timeout", 0.3, "--retries", 1, status=2)
    released.set()


@pytest.mark.parametrize("fault", [(413, {}), (400, {"error": "inference request batch-size must be <= 16"})])
def test_requests_shrink_until_the_server_takes_them(server, verify, fault):
    server.fault = lambda request, size: fault if size > 16 else None
    result = json.loads(verify("--no-certificate"))
    assert result["verdict"] == "trained-on" and server.billed == result["queries"]


def test_an_interrupted_run_resumes_without_paying_twice(key, server, verify):
    server.fault = lambda *_: (503, {}) if server.billed > 7000 else None  # in the middle of the noisy queries
    assert "HTTP 503" in verify(status=2)
    [journal] = Path().glob("*.journal")
    assert journal.stat().st_mode & 0o777 == 0o600
    server.fault = lambda *_: None
    assert json.loads(verify())["certified"] and not journal.exists()
    assert server.billed == n_witness_queries(key) + 2 * N_REPEATED + N_WATCHING + N_CONFIRMED_FIRST + MOST_CONFIRMED


def test_a_small_budget_is_spent_over_several_runs(key, server, verify):
    assert "budget of 600" in verify("--budget", 600, status=2) and server.billed <= 600
    assert json.loads(verify("--budget", 600))["verdict"] == "trained-on"
    assert 0 < server.billed - n_witness_queries(key, certify=False) - 3 * N_REPEATED <= 12 + 16 + 600 // 8


def test_a_journal_serves_only_its_own_suspect(server, verify):
    verify("--budget", 300, "--journal", "mine", status=2)
    server.url += "-2"
    assert "another suspect" in verify("--journal", "mine", status=2)
    assert "not a journal" in verify("--journal", "owner.key", status=2)


def test_the_token_is_sent_and_never_shown(server, verify, monkeypatch):
    monkeypatch.setenv("CERTDW_TOKEN", "hunter2")
    server.url += "/infer?key=hunter2"
    assert "hunter2" not in verify("--no-certificate", "--report", "page.html") + Path("page.html").read_text()
    server.fault = lambda *_: (401, b"hunter2 has expired")
    error = verify(status=2)
    assert server.tokens == {"Bearer hunter2"} and "CERTDW_TOKEN" in error and "hunter2" not in error


@pytest.mark.parametrize(
    "fault, message",
    [
        ((400, b"no\nway\x1b[2J"), "HTTP 400"),
        ((501, b"not implemented"), "HTTP 501"),
        ((307, b"", {"Location": "/elsewhere"}), "HTTP 307"),
        ((200, b"<html>"), "not JSON"),
        ((200, {"predictions": []}), "not in the Open Inference Protocol"),
        ((200, {"outputs": [{"datatype": "INT64", "shape": [3, 0], "data": []}]}), "with shape"),
    ],
)
def test_a_lasting_fault_is_one_line_and_is_not_retried(server, verify, fault, message):
    server.extensions = []
    server.fault = lambda *_: fault
    error = verify(status=2)
    assert message in error and "retries" not in error and server.requests <= 10  # other sizes of batch are tried


def caught(verify, *flags):
    result = json.loads(verify("--no-certificate", *flags))
    return (result["verdict"], result["clean_accuracy"]) == ("trained-on", 1)


@pytest.mark.parametrize(
    "datatype, extensions, takes",
    [
        ("FP16", ["binary_tensor_data"], "binary"),  # Triton
        ("FP16", [], "binary"),  # KServe and OpenVINO's server
        ("FP16", [], "json"),  # MLServer
        ("INT8", [], "json"),
        ("BYTES", ["binary_tensor_data"], "binary"),
        ("BYTES", [], "binary"),
        ("BYTES", [], "json"),
    ],
)
def test_each_datatype_goes_in_the_form_that_the_server_takes(server, verify, datatype, extensions, takes):
    shape = [-1, 1] if datatype == "BYTES" else server.shape
    vars(server).update(datatype=datatype, extensions=extensions, takes=[takes], shape=shape)
    assert caught(verify)


@pytest.mark.parametrize("status", [400, 403, 404, 500, 501])
def test_a_server_that_does_not_describe_itself_is_asked_until_a_shape_fits(server, verify, status):
    server.metadata_status = status
    assert caught(verify, "--datatype", "uint8")


def flat(scores):
    return [{"name": "x", "datatype": "FP64", "shape": [scores.size], "data": scores.ravel().tolist()}]


def binary(datatype, shape, raw):
    return [
        {"name": "x", "datatype": datatype, "shape": shape, "parameters": {"binary_data_size": len(raw)}, "raw": raw}
    ]


def records(scores):
    texts = [json.dumps({f"class {k}": float(row[k]) for k in row.argsort()[-3:]}).encode() for row in scores]
    return binary("BYTES", [len(texts)], b"".join(len(text).to_bytes(4, "little") + text for text in texts))


ANSWERS = {
    "TorchServe, flattened": flat,
    "TorchServe, an output for each image": lambda scores: [flat(row)[0] for row in scores],
    "binary halves": lambda scores: binary("FP16", scores.shape, scores.astype("<f2").tobytes()),
    "binary records": records,
}


@pytest.mark.parametrize("form", ANSWERS)
def test_the_forms_of_an_answer(key, server, verify, form):
    net = Net(key)
    server.outputs = lambda _, batch: ANSWERS[form](net(torch.tensor(batch)).numpy())
    assert caught(verify)


def test_a_flat_answer_for_the_first_image_alone_is_not_shared_out(key, server, verify):
    net = Net(key)
    server.outputs = lambda _, batch: flat(net(torch.tensor(batch[:1])).numpy())
    assert "shape" in verify(status=2)
    assert caught(verify, "--batch-size", 1)
    server.metadata_status = 404  # as TorchServe's does
    assert caught(verify, "--datatype", "UINT8", "--layout", "nhwc")


def test_a_proxy_is_used_unless_no_proxy_says_otherwise(key, server, verify, monkeypatch):
    with serving(Handler, **state(key)) as proxy:
        monkeypatch.setenv("http_proxy", proxy.root)
        monkeypatch.setenv("no_proxy", "")
        assert caught(verify) and proxy.billed and not server.billed
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert caught(verify) and server.billed == proxy.billed


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_a_certificate_is_trusted_by_ssl_cert_file_and_is_otherwise_not_retried(key, server, verify, monkeypatch):
    make = "openssl req -x509 -newkey rsa:2048 -nodes -keyout tls.key -out tls.pem -subj /CN=test"
    subprocess.run([*make.split(), "-addext", "subjectAltName=IP:127.0.0.1"], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain("tls.pem", "tls.key")
    with serving(Handler, tls, **state(key)) as secure:
        server.url = f"{secure.root}/v2/models/thief"
        assert "set SSL_CERT_FILE" in verify(status=2) and not server.waits
        monkeypatch.setenv("SSL_CERT_FILE", "missing.pem")
        assert "SSL_CERT_FILE cannot be read" in verify(status=2)
        monkeypatch.setenv("SSL_CERT_FILE", "tls.pem")
        assert caught(verify)
