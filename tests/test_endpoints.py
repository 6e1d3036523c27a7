import base64
import io
import json
from email import message_from_bytes

import numpy as np
import pytest
import tenacity
import torch
from asking import Replying, quick_key, serving
from PIL import Image
from toys import Net

from certdw.asking.outputs import from_records, readings
from certdw.asking.suspects import open_suspect
from certdw.datasets.data import as_batch

key = pytest.fixture(scope="module", name="key")(quick_key)


class Handler(Replying):
    """Takes an image file in the place `server.takes`, and refuses any other request with `server.refusal`."""

    def file(self):
        body, kind = self.body(), self.headers["Content-Type"]
        if kind == "application/json":
            return {
                ("json", name): base64.b64decode(text) for name, text in json.loads(body).items() if name != "instances"
            }
        if kind == "image/png":
            return {"body": body}
        parts = message_from_bytes(f"Content-Type: {kind}\r\n\r\n".encode() + body).get_payload()
        return {
            ("form", part.get_param("name", header="content-disposition")): part.get_payload(decode=True)
            for part in parts
        }

    def do_POST(self):
        if (file := self.file().get(self.server.takes)) is None:
            return self.server.refusal and self.reply(*self.server.refusal)
        self.server.billed += 1
        [row] = self.server.net(torch.tensor(as_batch(np.array(Image.open(io.BytesIO(file)))[None]))).mul(50).softmax(1)
        best = [{"label": f"class {k}", "score": round(float(row[k]), 4)} for k in row.topk(3).indices]
        self.reply(200, {"request": self.server.billed, "predictions": best})


@pytest.fixture
def server(key, monkeypatch):
    monkeypatch.setattr(tenacity.nap, "time", type("Clock", (), {"sleep": lambda _: None}))
    with serving(Handler, net=Net(key), takes=("form", "file"), refusal=(400, {}), billed=0) as server:
        yield server


class Flaky(Handler):
    def do_POST(self):
        self.server.n_requests += 1
        if self.server.n_requests % 3:
            return super().do_POST()
        self.body()
        self.reply(503, {})


def test_retries_and_refused_encodings_count_toward_the_budget(certdw, key_file, key, server):
    with serving(Flaky, net=Net(key), takes=("json", "image"), refusal=(400, {}), billed=0, n_requests=0) as flaky:
        assert "budget of 60 queries is used up" in certdw(
            "verify", f"{flaky.root}/predict", "--key", key_file, "--budget", 60, status=2
        )
    assert flaky.billed < 40 and flaky.n_requests == 60


def test_a_thief_is_caught_over_two_runs_and_paid_for_once(certdw, key_file, server):
    command = ["verify", f"{server.root}/predict", "--key", key_file, "--json", "--budget", 600]
    assert "carries on" in certdw(*command, status=2)
    result = json.loads(certdw(*command))
    assert (result["verdict"], result["clean_accuracy"]) == ("trained-on", 1)
    assert 16 < server.billed - result["queries"] <= 16 + 600 // 8  # asked again, to confirm the journal
    assert result["settings"]["output"] == "predictions" and not result["warnings"]


@pytest.mark.parametrize(
    "takes, refusal, name",
    [
        ("body", (400, {}), None),
        (("form", "image"), (200, {"success": False}), None),
        (("form", "data"), None, None),
        (("json", "inputs"), (500, b"Internal Server Error"), None),
        (("form", "photo"), (422, {"detail": [{"loc": ["body", "photo"]}]}), None),
        (("json", "picture"), (415, {}), "picture"),
    ],
)
def test_the_place_of_the_file_is_found(key, server, takes, refusal, name):
    vars(server).update(takes=takes, refusal=refusal)
    outputs = open_suspect(server.root, {"input_name": name}).run(key.queries[:1])
    assert outputs["predictions"][0][f"class {key.labels[0]}"] > 0.9


@pytest.mark.parametrize(
    "refusal, message", [((400, b"no"), "--input-name"), ((404, b""), "/v2/models/NAME"), ((401, b""), "CERTDW_TOKEN")]
)
def test_an_address_that_takes_no_image_gets_advice(certdw, key_file, server, refusal, message):
    vars(server).update(takes=None, refusal=refusal)
    assert message in certdw("verify", server.root, "--key", key_file, status=2)


@pytest.mark.parametrize(
    "answer",
    [
        "cat",
        {"class_name": "cat"},
        {"label": "cat", "confidence": 0.9},
        {"dog": 0.1, "cat": 0.9},
        [{"label": "dog", "score": 0.1}, {"label": "cat", "score": 0.9}],
        [[{"label": "cat", "score": 0.9}]],
        [["n0212", "cat", 0.9], ["n0208", "dog", 0.1]],
        {"labels": ["dog", "cat"], "scores": [0.1, 0.9]},
        {"data": [{"label": "cat", "confidences": [{"label": "cat", "confidence": 0.9}]}]},
        {"predictions": [{"tagName": "dog", "probability": "10%"}, {"tagName": "cat", "probability": "90%"}]},
        {"class_id": 1, "confidence": 0.9},
        {"probabilities": [[0.1, 0.9]]},
    ],
)
def test_the_usual_answers_can_be_read(answer):
    outputs = from_records([answer])
    assert {"cat", "1"} & {str(reading.labels(outputs)[0]) for reading in readings(outputs)[:1]}
