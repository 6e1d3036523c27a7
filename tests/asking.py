"""What the tests of suspects share: a small key, ways to export a net, and servers on loopback."""

import json
import os
import socket
import subprocess
import threading
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import torch
from toys import Net, toy_data

from certdw.nets.classifiers import to_onnx
from certdw.protect.marking import Options, mark_dataset


@cache
def _quick_key():
    return mark_dataset(toy_data(n_test=40), Options("witness", seed=1))[0]


def quick_key():
    """A witness key whose test takes 1,000 queries without its certificate."""
    return _quick_key()


class Behind(torch.nn.Module):
    """A net that takes another form of input, and undoes it."""

    def __init__(self, net, undo):
        super().__init__()
        self.net, self.undo = net, undo

    def forward(self, x):
        return self.net(self.undo(x))


def export(module, example, path, free_batch=True, **options):
    if path.endswith(".pt2"):
        shapes = ({0: torch.export.Dim.AUTO},) if free_batch else None
        torch.export.save(torch.export.export(module, (example,), dynamic_shapes=shapes), path)
    else:
        axes = {"x": {0: "n"}} if free_batch else None
        torch.onnx.export(module, (example,), path, dynamo=False, input_names=["x"], dynamic_axes=axes, **options)


class Replying(BaseHTTPRequestHandler):
    def body(self):
        return self.rfile.read(int(self.headers["Content-Length"]))

    def reply(self, status, body, headers=()):
        self.send_response(status)
        for name, value in dict(headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def serving(handler, tls=None, **state):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        vars(server).update(state, root=f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def real_server(name, target, folder):
    """The root address of tests/servers/serve_NAME.py, which serves a thief of the quick key."""
    variable = f"CERTDW_TEST_{name.upper()}"
    if not (python := os.environ.get(variable)):
        pytest.skip(f"set {variable} to a Python that has {name}, as make {target} does")
    path = folder / "thief.onnx"
    path.write_bytes(to_onnx(Net(quick_key()), np.zeros((1, 3, 16, 16), np.float32)))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [python, Path(__file__).parent / f"servers/serve_{name}.py", path, str(listener.fileno())]
        server = subprocess.Popen(command, pass_fds=[listener.fileno()], cwd=folder)
        port = listener.getsockname()[1]
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        server.kill()
        server.wait()
