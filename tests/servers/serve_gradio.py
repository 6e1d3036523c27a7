"""Serve MODEL.onnx as a Gradio app on an inherited socket: serve_gradio.py MODEL.onnx FILE_DESCRIPTOR"""

import os
import socket
import sys

os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"

import gradio
import numpy as np
import onnxruntime
import uvicorn
from fastapi import FastAPI

session = onnxruntime.InferenceSession(sys.argv[1])


def classify(image, temperature):
    [[scores]] = session.run(None, {"images": np.float32(image[None].transpose(0, 3, 1, 2) / 255)})
    scores /= temperature
    return {f"class {k}": float(share) for k, share in enumerate(np.exp(scores) / np.exp(scores).sum())}


inputs = [gradio.Image(), gradio.Slider(0.5, 2, value=1)]
interface = gradio.Interface(classify, inputs, gradio.Label(num_top_classes=3), api_name="classify")
app = gradio.mount_gradio_app(FastAPI(), interface, "/")
uvicorn.Server(uvicorn.Config(app, log_level="error")).run([socket.socket(fileno=int(sys.argv[2]))])
