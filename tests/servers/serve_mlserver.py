"""Serve MODEL.onnx with MLServer on an inherited socket: serve_mlserver.py MODEL.onnx FILE_DESCRIPTOR

MLServer's own entry point also opens ports for gRPC and metrics, so only its REST application is run here, on a
loopback socket. That is a FastAPI application, and we add to it the usual route that takes an uploaded image.
"""

import asyncio
import io
import socket
import sys
from typing import List  # noqa: UP035 (MLServer finds its codecs by these very hints)

import numpy as np
import onnxruntime
import uvicorn
from fastapi import UploadFile
from mlserver import MLModel, MLServer, ModelSettings, Settings
from mlserver.codecs import decode_args
from PIL import Image

SESSION = onnxruntime.InferenceSession(sys.argv[1])


def scores(pixels):
    return SESSION.run(None, {"images": pixels.astype(np.float32)})[0]


def decoded(files):
    return np.stack([Image.open(io.BytesIO(file)) for file in files]).transpose(0, 3, 1, 2) / 255


class FromTensors(MLModel):
    @decode_args
    async def predict(self, pixels: np.ndarray) -> np.ndarray:
        return scores(pixels)


class FromFiles(MLModel):
    @decode_args
    async def predict(self, files: List[bytes]) -> List[str]:  # noqa: UP006
        return [f"class {k}" for k in scores(decoded(files)).argmax(1)]


async def upload(photo: UploadFile):
    [row] = scores(decoded([await photo.read()]))
    return {"predictions": [{"label": f"class {k}", "score": float(row[k])} for k in row.argsort()[:-4:-1]]}


async def main():
    server = MLServer(Settings(host="127.0.0.1", parallel_workers=0, metrics_endpoint=None, debug=False))
    half = [{"name": "pixels", "datatype": "FP16", "shape": [-1, 3, 16, 16]}]
    for name, kind, inputs in [("silent", FromTensors, []), ("half", FromTensors, half), ("files", FromFiles, [])]:
        await server._model_registry.load(ModelSettings(name=name, implementation=kind, inputs=inputs))
    app = server._rest_server._app
    app.post("/upload")(upload)
    await uvicorn.Server(uvicorn.Config(app, log_level="critical")).serve([socket.socket(fileno=int(sys.argv[2]))])


if __name__ == "__main__":
    asyncio.run(main())
