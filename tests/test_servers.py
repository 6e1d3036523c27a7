import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import tenacity
from toys import function

from certdw.method.witness import n_witness_queries


class Handler(BaseHTTPRequestHandler):
    """The Open Inference Protocol, with whatever faults a test puts in `server.fault`."""

    def reply(self, status, body, headers=()):
        self.send_response(status)
        for name, value in dict(headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def do_GET(self):
        self.reply(200, {"inputs": [{"name": "pixels", "datatype": "UINT8", "shape": [-1, 16, 16, 3]}]})

    def do_POST(self):
        [tensor] = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["inputs"]
        self.server.tokens.add(self.headers["Authorization"])
        self.server.requests += 1
        if fault := self.server.fault(self.server.requests, tensor["shape"][0]):
            return None if fault == "hang up" else self.reply(*fault)
        batch = np.reshape(tensor["data"], tensor["shape"]).transpose(0, 3, 1, 2).astype(np.float32) / 255
        self.server.billed += len(batch)
        names = [f"class {k}" for k in self.server.model(batch)]
        self.reply(200, {"outputs": [{"name": "label", "datatype": "BYTES", "shape": [len(names)], "data": names}]})

    def log_message(self, *_):
        pass


@pytest.fixture
def server(key, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        vars(server).update(model=function(key), fault=lambda *_: None, requests=0, billed=0, tokens=set(), waits=[])
        server.url = f"http://127.0.0.1:{server.server_port}/v2/models/thief"
        monkeypatch.setattr(tenacity.nap, "time", type("Clock", (), {"sleep": server.waits.append}))
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def verify(certdw, server, key_file):
    return lambda *flags, status=0: certdw("verify", server.url, "--key", key_file, "--json", *flags, status=status)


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


@pytest.mark.parametrize("fault", [(413, {}), (400, {"error": "inference request batch-size must be <= 60"})])
def test_requests_shrink_until_the_server_takes_them(server, verify, fault):
    server.fault = lambda request, size: fault if size > 60 else None
    result = json.loads(verify("--no-certificate"))
    assert result["verdict"] == "trained-on" and server.billed == result["queries"]


def test_an_interrupted_run_resumes_without_paying_twice(key, server, verify):
    server.fault = lambda *_: (503, {}) if server.billed > 7000 else None  # in the middle of the noisy queries
    assert "HTTP 503" in verify(status=2)
    [journal] = Path().glob("*.journal")
    assert journal.stat().st_mode & 0o777 == 0o600
    server.fault = lambda *_: None
    assert json.loads(verify())["certified"] and server.billed == n_witness_queries(key) and not journal.exists()


def test_a_small_budget_is_spent_over_several_runs(key, server, verify):
    assert "budget of 3000" in verify("--budget", 3000, status=2) and server.billed <= 3000
    assert json.loads(verify("--budget", 3000))["verdict"] == "trained-on"
    assert server.billed == n_witness_queries(key, certify=False)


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
        ((307, b"", {"Location": "/elsewhere"}), "HTTP 307"),
        ((200, b"<html>"), "not JSON"),
        ((200, {"predictions": []}), "not in the Open Inference Protocol"),
        ((200, {"outputs": [{"datatype": "INT64", "shape": [2], "data": [1, 2]}]}), "with shape"),
    ],
)
def test_a_lasting_fault_is_one_line_and_is_not_retried(server, verify, fault, message):
    server.fault = lambda *_: fault
    assert message in verify(status=2) and server.requests == 1
