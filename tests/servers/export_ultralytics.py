"""Export architectures of Ultralytics, and keep its own decoding of query.png: export_ultralytics.py NAME..."""

import os
import shutil
import sys

os.environ |= {"YOLO_OFFLINE": "1", "YOLO_AUTOINSTALL": "false"}

import numpy as np
import torch
from ultralytics import RTDETR, YOLO

for name in sys.argv[1:]:
    architecture, _, suppressed = name.partition("+")
    kind = RTDETR if "detr" in name else YOLO
    torch.manual_seed(0)
    model = kind(f"{architecture}.yaml")
    for module in model.model.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.momentum = 1.0
    with torch.no_grad():  # an untrained net answers alike everywhere until its batch statistics are set
        model.model.train()(torch.rand(4, 3, 192, 192))
        for key, bias in model.model.named_parameters():
            if "cv3" in key and key.endswith(".2.bias"):
                bias.fill_(-1.0)
    shutil.move(model.export(format="onnx", imgsz=192, simplify=False, nms=bool(suppressed)), f"{name}.onnx")
    [found] = kind(f"{name}.onnx").predict("query.png", imgsz=192, conf=0.001, max_det=10)
    boxes = found.boxes if found.obb is None else found.obb
    masks = {} if found.masks is None else {"masks": found.masks.data}
    np.savez(name, table=np.column_stack([boxes.xyxy / 192, boxes.conf, boxes.cls]), **masks)
