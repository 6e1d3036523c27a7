"""Serve MODEL.onnx with KServe on an inherited socket: serve_kserve.py MODEL.onnx FILE_DESCRIPTOR

KServe's own entry point listens on every interface, so its REST server is handed a loopback socket here.
"""

import socket
import sys

import onnxruntime
from kserve import InferOutput, InferResponse, Model, ModelServer
from kserve.protocol.rest.server import RESTServer


class Classifier(Model):
    def __init__(self, name, inputs):
        super().__init__(name)
        self.session, self.inputs, self.ready = onnxruntime.InferenceSession(sys.argv[1]), inputs, True

    def get_input_types(self):
        return self.inputs

    def predict(self, payload, headers=None):
        [scores] = self.session.run(None, {"images": payload.inputs[0].as_numpy()})
        output = InferOutput("scores", list(scores.shape), "FP32", data=scores.ravel().tolist())
        return InferResponse(payload.id or "1", self.name, [output])


server = ModelServer(enable_grpc=False)
server.register_model(Classifier("declared", [{"name": "images", "datatype": "FP32", "shape": [-1, 3, 16, 16]}]))
server.register_model(Classifier("silent", []))
RESTServer("kserve.model_server:app", server.dataplane, server.model_repository_extension, 0).run(
    [socket.socket(fileno=int(sys.argv[2]))]
)
