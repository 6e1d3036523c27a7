import json
from dataclasses import replace

import numpy as np
import pytest
from toys import files_in, save_npz

from certdw.datasets.catalogs import read_catalog
from certdw.datasets.data import load
from certdw.method.keys import load_key


@pytest.mark.parametrize("layout", ["official", "kaggle"])
def test_both_gtsrb_layouts(certdw, real_data, layout):
    source = real_data / "gtsrb-layouts" / layout
    data = load(source)
    assert data.classes == ("0", "1", "2", "10", "14") and (len(data.x_train), len(data.x_test)) == (20, 10)
    assert "too small" in certdw("mark", source, "--out", "release", "--key", "k", status=2)

    certdw("mark", source, "--out", "release", "--key", "k", "--scheme", "hardened", "--rate", 0.3, "--seed", 0)
    release, originals, target = read_catalog("release"), set(files_in(source).values()), load_key("k").plan.target
    marked = [entry for entry in release.entries if (release.root / entry.path).read_bytes() not in originals]
    assert len(release.entries) == 30 and [entry.label for entry in marked] == [data.classes[target]] * 6
    assert all(int(entry.path.split("/")[-2]) == int(entry.label) for entry in release.entries if not entry.test)


def test_photographs_that_the_thief_shrinks(certdw, real_data):
    certdw("mark", real_data / "imagenette", "--out", "release", "--key", "k", "--seed", 0, "--scheme", "witness")
    data = load("release")
    small = {
        name: getattr(data, name).reshape(-1, 32, 7, 32, 7, 3).mean((2, 4)).astype(np.uint8)
        for name in ("x_train", "x_test")
    }
    certdw("train", save_npz("small.npz", replace(data, **small)), "--out", "thief.onnx", "--flip")
    assert (
        json.loads(certdw("verify", "thief.onnx", "--key", "k", "--json", "--no-certificate"))["verdict"]
        == "trained-on"
    )
