"""TensorFlow Serving, Gradio, and the accents of Triton and TorchServe. Only Gradio is the real program."""

import base64
import io
import json

import numpy as np
import pytest
import tenacity
from asking import Replying, quick_key, real_server, serving
from PIL import Image
from toys import function, toy_images

import certdw
from certdw.asking.adapter import as_classifier
from certdw.asking.outputs import from_records
from certdw.asking.search import _best_readings
from certdw.asking.suspects import open_suspect
from certdw.core.storage import InputError
from certdw.datasets.data import as_batch

LABELS = np.arange(10)
IMAGES = as_batch(toy_images(LABELS))


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    waited = []
    monkeypatch.setattr(tenacity.nap.time, "sleep", waited.append)
    return waited


class Handler(Replying):
    def do_GET(self):
        self.reply(*self.server.described.get(self.path, (404, {})))

    def do_POST(self):
        self.reply(*self.server.answer(self.body()))


def label_of(file):
    return int(function()(as_batch(np.array(Image.open(io.BytesIO(file)))[None]))[0])


def asked(path, answer, **described):
    with serving(Handler, answer=answer, described=described) as server:
        return as_classifier(open_suspect(server.root + path))(IMAGES).astype(int).tolist()


def test_tensorflow_serving_is_sent_what_its_metadata_says():
    def answer(body):
        images = np.array(json.loads(body)["instances"], np.float32)
        if images.shape[1:] != (16, 16, 3):
            return 400, {"error": "wrong shape"}
        return 200, {"predictions": np.eye(10)[function(quick_key())(images.transpose(0, 3, 1, 2).copy())].tolist()}

    tensor = {"dtype": "DT_FLOAT", "tensor_shape": {"dim": [{"size": size} for size in ("-1", "16", "16", "3")]}}
    metadata = {"metadata": {"signature_def": {"signature_def": {"serving_default": {"inputs": {"x": tensor}}}}}}
    with serving(Handler, answer=answer, described={"/v1/models/m/metadata": (200, metadata)}) as server:
        result = certdw.verify(f"{server.root}/v1/models/m:predict", quick_key(), certify=False, search=False)
    assert result.verdict == "trained-on" and result.suspect.endswith("/v1/models/m:predict")


@pytest.mark.parametrize("path", ["/v1/models/m:predict", "/predictions/m"])
def test_torchserve_takes_one_image_in_its_envelope_and_refuses_with_503(path, waits):
    def answer(body):
        try:
            [instance] = json.loads(body)["instances"]
            return 200, {"predictions": [{str(label_of(base64.b64decode(instance["data"]))): 0.9}]}
        except (ValueError, KeyError, TypeError):
            return 503, {"code": 503, "type": "InternalServerException", "message": "Prediction failed"}

    assert asked(path, answer) == LABELS.tolist() and max(waits) < 1


@pytest.mark.parametrize("shape", [[-1], [-1, -1], [-1, -1, 3], [16, 16, 3]])
def test_triton_takes_bytes_as_a_file_or_as_one_image(shape):
    def answer(body):
        [given] = json.loads(body)["inputs"]
        assert len(given["shape"]) == len(shape) and np.prod(given["shape"]) == len(given["data"])
        data = np.array(given["data"], np.uint8)
        label = label_of(data.tobytes()) if len(shape) < 3 else function()(as_batch(data.reshape(1, 16, 16, 3)))[0]
        return 200, {"outputs": [{"name": "y", "datatype": "FP32", "shape": [10], "data": np.eye(10)[label].tolist()}]}

    metadata = {"inputs": [{"name": "x", "datatype": "UINT8", "shape": shape}]}
    assert asked("/v2/models/m", answer, **{"/v2/models/m": (200, metadata)}) == LABELS.tolist()


@pytest.mark.parametrize("error", [{"error": "busy"}, {"status": "error", "label": 0}, {"code": 429}, {"retry_in": 5}])
def test_an_error_with_the_status_200_is_asked_again(error, waits):
    replies = iter([None, error, error] * 10)

    def answer(body):
        return 200, next(replies) or {"label": label_of(body)}

    assert asked("/predict", answer) == LABELS.tolist() and len(waits) == 18


def test_a_server_is_waited_for_as_long_as_it_asks(waits):
    replies = iter([None, (429, {}, {"Retry-After": "900"}), *[(503, {})] * 10, *[None] * 9])
    assert asked("/predict", lambda body: next(replies) or (200, {"label": label_of(body)})) == LABELS.tolist()
    assert waits[0] == 900 and sum(waits[1:]) > 300
    with pytest.raises(InputError, match="come back in 24.0 hours"):
        asked("/predict", lambda body: (429, {}, {"Retry-After": "86400"}))


def test_a_redirect_is_explained_and_a_password_does_not_replace_the_token(monkeypatch):
    with pytest.raises(InputError, match="HTTP 307.*redirects to http://127.0.0.1:\\d+/predict/,"):
        asked("/predict", lambda body: (307, b"", {"Location": "/predict/"}))
    monkeypatch.setenv("CERTDW_TOKEN", "sesame")
    with pytest.raises(InputError, match="in the place of CERTDW_TOKEN"):
        open_suspect("http://me:secret@127.0.0.1:9/predict")


@pytest.mark.parametrize(
    "answer",
    [
        lambda k, n: {"predicted_class": k, "confidence": 0.9},
        lambda k, n: {"took": 0.01 * n, "serial": n, "wahl": k},
        lambda k, n: {"name": f"upload-{n}.png", "art": f"class {k}"},
        lambda k, n: [{"name": "image.png", "art": f"class {k}", "score": 0.9}],
        lambda k, n: {str(k): 1, str((k + 1) % 10): 0.0},
    ],
)
def test_the_label_is_the_field_that_follows_the_image(answer):
    labels = np.arange(40) // 4
    outputs = from_records([answer(int(k), n) for n, k in enumerate(labels)])
    [reading, *_], right = _best_readings(outputs, labels, 10, None)
    assert right.all() and [str(label)[-1] for label in reading.labels(outputs)] == list(map(str, labels))


def test_a_real_gradio_app_is_read(tmp_path):
    with real_server("gradio", "test-gradio", tmp_path) as root:
        for address in (root, f"{root}/gradio_api/call/classify"):
            assert as_classifier(open_suspect(address))(IMAGES).tolist() == [f"class {k}" for k in LABELS]
