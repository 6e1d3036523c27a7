"""The shape of the package, and the additions that CONTRIBUTING shows."""

import base64
import json
import re
import runpy
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from book import ROOT
from PIL import Image
from toys import files_in, memoriser, speckled

import certdw
from certdw.asking.suspects import SUSPECTS
from certdw.datasets.containers import CONTAINERS
from certdw.datasets.data import as_batch, load
from certdw.method.keys import PLANS
from certdw.schemes import ALL_SCHEMES
from certdw.twins.scoring import SCORERS

MODULES = [path for path in (ROOT / "certdw").rglob("*.py") if not path.name.startswith("_")]


@pytest.fixture
def additions():
    blocks = re.findall(r"(?s)```python\n# (\w+\.py)\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8"))
    assert len(blocks) == 4
    with patch.dict(SCORERS), patch.dict(ALL_SCHEMES), patch.dict(PLANS), patch.dict(CONTAINERS), patch.dict(SUSPECTS):
        for name, code in blocks:
            Path(name).write_text(code)
            runpy.run_path(name)
        yield


def save_matrix(path, folder):
    data = load(folder)
    images = as_batch(data.x_train).reshape(len(data.x_train), -1) - 0.5
    np.save(path, 20 * np.stack([images[data.y_train == k].mean(0) for k in range(10)], 1))
    return path


def test_a_scheme_a_form_of_data_and_a_kind_of_suspect_are_each_added_in_one_file(additions):
    data = speckled()
    for i, (image, label) in enumerate(zip(data.x_train, data.y_train, strict=True)):
        Path(f"data/{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(f"data/{label}/{i}.png")
    files = {name: base64.b64encode(content).decode() for name, content in files_in("data").items()}
    Path("data.bundle").write_text(json.dumps(files))
    published = certdw.mark("data.bundle", "release", "key", scheme="rows", seed=0, extra={"step": 5})
    assert certdw.load_key("key").plan["step"] == 5

    settings = {"range": (0, 1), "order": "rgb", "layout": "nchw", "extra": {"centre": 0.5}}
    found = certdw.verify(save_matrix("thief.npy", "release"), "key", transcript="asked.json", **settings)
    certdw.write_report(found, "report.html")
    assert found.verdict == "trained-on" and "each row" in Path("report.html").read_text(encoding="utf-8")
    assert not certdw.audit("asked.json", "key", published, "thief.npy", "release").failed
    assert certdw.verify(save_matrix("honest.npy", "data"), "key", **settings).verdict == "not-shown"


def test_a_scorer_is_added_in_one_file(additions, marked):
    thief, honest = (memoriser(load(marked / name)) for name in ("release.npz", "data.npz"))
    settings = {"range": (0, 1), "order": "rgb", "search": False}
    found = certdw.verify(thief, marked / "key", transcript="asked.json", **settings)
    assert (found.verdict, found.answers) == ("trained-on", "confidence")
    assert not certdw.audit("asked.json", marked / "key", found.commitment).failed
    assert certdw.verify(honest, marked / "key", **settings).p_value > 0.01
    assert certdw.verify(thief, marked / "key", labels_only=True, **settings).answers == "labels"


def test_nothing_outside_the_table_of_tasks_asks_which_task_twins_has():
    asks = re.compile(r"""task (==|!=|in \(|not in \() *["']""")
    assert asks.search('if key.task == "detection":')
    own = [path for path in MODULES if {"twins", "asking", "schemes"} & set(path.relative_to(ROOT).parts)]
    assert len(own) > 40 and not [path.name for path in own if asks.search(path.read_text(encoding="utf-8"))]


def test_no_folder_has_more_than_16_modules():
    assert len(MODULES) > 100 and max(Counter(path.parent for path in MODULES).values()) <= 16


def test_the_owners_parts_never_ask_which_scheme_they_have():
    asks = re.compile(r"""(==|!=| in \(?) *["'](twins|witness|badnets|hardened)["']""")
    assert asks.search('if key.scheme == "twins":')
    parts = ("cli", "protect", "evidence", "asking", "publishing", "datasets", "formats", "core", "nets")
    owners = [path for path in MODULES if path.relative_to(ROOT / "certdw").parts[0] in parts]
    assert not [path.name for path in owners if asks.search(path.read_text(encoding="utf-8"))]
