"""Serve MODEL.onnx with KServe on an inherited socket: serve_kserve.py MODEL.onnx FILE_DESCRIPTOR

KServe's own entry point listens on every interface, so its REST server is handed a loopback socket here.
"""

import base64
import io
import socket
import sys

import numpy as np
import onnxruntime
from kserve import InferOutput, InferResponse, Model, ModelServer
from kserve.protocol.rest.server import RESTServer
from PIL import Image


class Classifier(Model):
    def __init__(self, name, inputs):
        super().__init__(name)
        self.session, self.inputs, self.ready = onnxruntime.InferenceSession(sys.argv[1]), inputs, True

    def get_input_types(self):
        return self.inputs

    def predict(self, payload, headers=None):
        if isinstance(payload, dict):
            return {"predictions": self.session.run(None, {"images": np.float32(payload["instances"])})[0].tolist()}
        [given] = payload.inputs
        if given.datatype == "BYTES":
            images = [Image.open(io.BytesIO(base64.b64decode(text))) for text in given.data]
            pixels = np.stack(images).transpose(0, 3, 1, 2) / 255
        else:
            pixels = given.as_numpy()
        [scores] = self.session.run(None, {"images": pixels.astype(np.float32)})
        is_half = given.datatype == "FP16"
        output = InferOutput("scores", list(scores.shape), "FP16" if is_half else "FP32")
        output.set_data_from_numpy(scores.astype(np.float16) if is_half else scores, binary_data=is_half)
        return InferResponse(payload.id or "1", self.name, [output], use_binary_outputs=payload.use_binary_outputs)


server = ModelServer(enable_grpc=False)
server.register_model(Classifier("declared", [{"name": "images", "datatype": "FP32", "shape": [-1, 3, 16, 16]}]))
server.register_model(Classifier("silent", []))
server.register_model(Classifier("half", [{"name": "images", "datatype": "FP16", "shape": [-1, 3, 16, 16]}]))
server.register_model(Classifier("files", [{"name": "images", "datatype": "BYTES", "shape": [-1]}]))
RESTServer("kserve.model_server:app", server.dataplane, server.model_repository_extension, 0).run(
    [socket.socket(fileno=int(sys.argv[2]))]
)
