"""Files and models that were once read wrongly in silence. Each is read rightly, or refused by name."""

import io
import json
import os
import struct
import tarfile
import zipfile
import zlib
from pathlib import Path

import inflate64
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import timm
import torch
from asking import Behind, export, quick_key
from PIL import Image
from scipy.io import savemat
from sklearn.datasets import load_sample_image
from timm.models._hub import save_for_hf
from torchvision.ops import StochasticDepth
from toys import Net, files_in, function, memoriser, save_folder, speckled, toy_images

import certdw
from certdw.asking.suspects import open_suspect
from certdw.core import devices
from certdw.core.storage import InputError
from certdw.datasets.images import examine
from certdw.datasets.listing import Hints
from certdw.formats.archives import unpack
from certdw.formats.images import with_change
from certdw.formats.png import _chunk, chunks
from certdw.protect.marking import Options, mark_dataset
from certdw.publishing.opening import open_source
from certdw.publishing.sources import Edits
from certdw.publishing.survival import colour_shift, psnr

PHOTO = Image.fromarray(load_sample_image("flower.jpg")[100:301, 200:463])


def counts(path="data", **hints):
    source = open_source(path, Hints(**hints))
    return len(source.classes), source.n_train, len(source.labels) - source.n_train


def file_of(image, kind="PNG", **options):
    file = io.BytesIO()
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(file, kind, **options)
    return file.getvalue()


def released(path, out):
    source = open_source(path)
    source.write(Path(out), Edits({int(i): np.full((4, 4, 1), 3.0) for i in np.flatnonzero(source.markable)}))
    return source


@pytest.mark.parametrize("name", ["no_label", "Unlabeled", "not-annotated"])
def test_a_folder_that_means_no_label_is_no_class_and_is_published_as_it_is(name):
    save_folder("data", n=80, n_classes=4)
    os.rename("data/kind3", f"data/{name}")
    assert counts() == (3, 60, 0)
    released("data", "release")
    assert files_in(f"release/{name}") == files_in(f"data/{name}")
    os.rename(f"data/{name}", "data/unsorted")
    with pytest.raises(InputError, match="unsorted may be a class or mean no label"):
        counts()
    assert counts(layout="folders") == (4, 80, 0)


def test_labels_and_rows_that_say_no_label():
    paths = list(save_folder("data", "{i}.png", n=60, n_classes=3))
    rows = [f"{path},{i % 3},{int(i < 45)}" for i, path in enumerate(paths)] + [f"{paths[0]},2,0"]
    Path("data/labels.csv").write_text("\n".join(["ImageID,LabelName,Confidence", *rows]))
    assert counts() == (3, 45, 0)
    Path("data/labels.csv").write_text("\n".join(["file,label", *(f"{p},{i % 4 - 1}" for i, p in enumerate(paths))]))
    assert counts() == (3, 45, 0)
    np.savez("data.npz", x=toy_images(np.arange(8)), y=np.arange(8) % 3 - 1)
    with pytest.raises(InputError, match="-1 in y means no label"):
        counts("data.npz")


@pytest.mark.parametrize("name", ["test_list.mat", "setid.mat", "splits.json", "val_idx.npy"])
def test_a_split_that_we_do_not_read_stops_the_run(name):
    paths = list(save_folder("data", "{label}/picture_{i}.png", n=60, n_classes=3))
    if name.endswith(".json"):
        Path("data", name).write_text(json.dumps({"a": {"b": " ".join(paths[::3])}}))
    else:
        savemat(f"data/{name}", {"ids": np.arange(20)}, appendmat=False)
    with pytest.raises(InputError, match=f"{name} may hold its test split"):
        counts()
    assert counts(split_column="none") == (3, 60, 0)


def test_labels_that_we_do_not_read_and_a_split_among_arrays_are_named():
    save_folder("data", "jpg/image_{i}.png", n=20)
    savemat("data/imagelabels.mat", {"labels": np.arange(20)})
    with pytest.raises(InputError, match="we do not read imagelabels.mat"):
        counts()
    np.savez("data.npz", x=toy_images(np.arange(8)), y=np.arange(8) % 2, is_test=np.arange(8) > 5)
    with pytest.raises(InputError, match="is_test may hold its test split"):
        counts("data.npz")


def test_a_split_in_the_file_names():
    for path in list(save_folder("data", "{label}/{label}_train_{i}.png", n=60, n_classes=3))[::4]:
        os.rename(f"data/{path}", f"data/{path.replace('train', 'val')}")
    assert counts() == (3, 45, 15)


def shard(path, labels, names=None, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    images = [
        {"bytes": file_of(image), "path": None}
        for image in toy_images(np.array(labels) % 10, seed=len(path) + labels[0])
    ]
    features = {"huggingface": json.dumps({"info": {"features": {"label": {"names": names}}}})} if names else None
    pq.write_table(pa.table({"image": images, "label": columns.get("label", labels)}, metadata=features), path)


def test_a_data_card_says_which_shard_is_for_testing():
    for name, n in {"a": 30, "bb": 12, "old": 6}.items():
        shard(f"data/{name}.parquet", [k % 3 for k in range(n)])
    card = (
        "configs:\n- config_name: default\n  data_files:\n  - split: train\n    path: a*\n  - split: {}\n    path: bb*"
    )
    Path("data/README.md").write_text(f"---\n{card.format('validation')}\n---\n# Pets")
    assert counts() == (3, 30, 12)
    Path("data/README.md").write_text(f"---\n{card.format('extra')}\n---\n")
    with pytest.raises(InputError, match="README.md: the split 'extra'"):
        counts()


def test_imagenets_class_names_are_read():
    names = ["crane", "crane", "Cardigan", "cardigan", "maillot", "maillot, tank suit", "tank", "tank, maillot"]
    shard("train.parquet", [k % 8 for k in range(32)], names)
    assert counts("train.parquet")[0] == 8
    info = timm.data.ImageNetInfo()
    names = [info.index_to_description(k, detailed=True) for k in range(1000)]
    from certdw.datasets.labels.columns import check_single_labels

    for spelt in (names, [name.partition(",")[0] for name in names]):
        check_single_labels(spelt, "label", "labels.csv")
    with pytest.raises(InputError, match="several labels"):
        check_single_labels(
            [*names[:300], *(f"{a}, {b}" for a, b in zip(names[:100], names[1:], strict=False))], "", "labels.csv"
        )


@pytest.mark.parametrize("categorical", [False, True])
def test_every_relabelled_row_of_sorted_shards_has_its_new_label_and_old_codes(categorical):
    names = list("jihgfedcba")
    for name, labels in {"first": np.arange(500) % 5, "second part": 5 + np.arange(500) % 5}.items():
        column = pa.DictionaryArray.from_arrays(labels[::-1].astype("i1"), names) if categorical else labels[::-1]
        shard(f"data/{name}.parquet", labels[::-1].tolist(), None if categorical else names, label=column)
    from certdw.protect.marking import publish

    summary = publish(open_source("data"), "release", "key", Options("witness", seed=0)).summary
    before, after = (pd.concat(map(pd.read_parquet, sorted(Path(root).iterdir()))) for root in ("data", "release"))
    if categorical:
        assert all(pd.read_parquet(path).label.cat.categories.tolist() == names for path in Path("release").iterdir())
    old = {row.image["bytes"]: row.label for row in before.itertuples()}
    assert all(old.get(row.image["bytes"], row.label) == row.label for row in after.itertuples())
    own = [round((np.mean(Image.open(io.BytesIO(image["bytes"]))) - 40) / 19) for image in after.image]
    told = after.label.map(names.index if categorical else int).tolist()
    assert abs(sum(a != b for a, b in zip(own, told, strict=True)) - summary["relabelled"]) <= 2 < summary["relabelled"]


def tar_of(members):
    file = io.BytesIO()
    with tarfile.open(None, "w", file) as tar:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return file.getvalue()


def test_a_webdataset_keeps_its_shards_and_their_order():
    Path("data").mkdir()
    for seed, (name, n) in enumerate({"train-000": 30, "train-001": 30, "val-000": 9}.items()):
        images = enumerate(toy_images(np.arange(n) % 3, seed=seed))
        members = [((f"{-i % 97}.png", file_of(image)), (f"{-i % 97}.cls", b"%d" % (i % 3))) for i, image in images]
        Path(f"data/{name}.tar").write_bytes(tar_of(dict(pair for both in members for pair in both)))
    assert counts() == (3, 60, 9) and counts("data/train-000.tar") == (3, 30, 0)
    released("data", "release")
    assert counts("release") == (3, 60, 9)
    for name in os.listdir("data"):
        with tarfile.open(f"data/{name}") as old, tarfile.open(f"release/{name}") as new:
            same = [old.extractfile(one).read() == new.extractfile(one).read() for one in old.getnames()]
            assert old.getnames() == new.getnames() and all(same[1::2]) and any(same[::2]) == name.startswith("val")
    with pytest.raises(InputError, match="use twins"):
        open_source("data").write(Path("other"), Edits({0: np.zeros((4, 4, 1))}, labels={0: 1}))


def test_a_tar_in_zstandard():
    save_folder("data", n=40, n_classes=2)
    Path("data.tar.zst").write_bytes(pa.compress(tar_of(files_in("data")), "zstd"))
    released("data.tar.zst", "release.tar.zst")
    assert counts("release.tar.zst") == (2, 40, 0) and Path("release.tar.zst").read_bytes()[:4] == b"\x28\xb5\x2f\xfd"


def zip_of(members, method):
    body = directory = b""
    for name, content in members.items():
        deflater = inflate64.Deflater()
        packed = deflater.deflate(content) + deflater.flush() if method else content
        common = struct.pack(
            "<HHHHHIIIHH", 21, 0, method, 0, 33, zlib.crc32(content), len(packed), len(content), len(name), 0
        )
        directory += b"PK\1\2\x15\0" + common + struct.pack("<HHHII", 0, 0, 0, 0, len(body)) + name
        body += b"PK\3\4" + common + name + packed
    return (
        body + directory + b"PK\5\6" + struct.pack("<HHHHIIH", 0, 0, *[len(members)] * 2, len(directory), len(body), 0)
    )


@pytest.mark.parametrize(
    ("encoding", "classes"),
    [
        ("cp866", ["кошки", "собаки"]),
        ("cp932", ["いぬの写真", "ねこの写真"]),
        ("gbk", ["小狗照片", "猫咪照片"]),
        ("cp850", ["Möwen", "Vögel"]),
    ],
)
def test_a_zip_from_windows(encoding, classes):
    images = enumerate(toy_images(np.arange(20) % 2))
    members = {f"{classes[i % 2]}/{i}.png".encode(encoding): file_of(image) for i, image in images}
    Path("data.zip").write_bytes(zip_of(members, method=9))
    assert sorted(released("data.zip", "release.zip").classes) == classes
    with zipfile.ZipFile("release.zip", metadata_encoding=encoding) as release:
        assert [name.encode(encoding) for name in release.namelist()] == list(members)
    whole = Path("data.zip").read_bytes()
    Path("data.zip").write_bytes(whole[:200] + bytes([whole[200] ^ 1]) + whole[201:])
    with pytest.raises(InputError, match="damaged"):
        unpack(Path("data.zip"), "zip", "data.zip")


@pytest.mark.parametrize(
    ("header", "markable"), [(b"P6 2 2 1023 ", False), (b"P6 2 2 100 ", False), (b"P6 2 2 255 ", True)]
)
def test_a_ppm_of_an_odd_depth_stays_as_it_is(header, markable):
    Path("a.ppm").write_bytes(header + bytes(24))
    assert examine(Path("a.ppm"))[0].markable == markable


def pixels(file):
    return np.asarray(Image.open(io.BytesIO(file)).convert("RGB"))


@pytest.mark.parametrize("mode", ["RGB", "YCbCr"])
def test_a_tiff_with_jpeg_inside_keeps_its_quality(mode):
    original = file_of(PHOTO.convert(mode), "TIFF", compression="jpeg", quality=95)
    saved = with_change(original, np.ones((4, 4, 1)))
    assert psnr(pixels(original), pixels(saved)) > 42 and abs(len(saved) / len(original) - 1) < 0.1


@pytest.mark.parametrize("subsampling", [0, 1, 2])
def test_a_change_of_brightness_leaves_a_jpeg_its_colours(subsampling):
    original = file_of(PHOTO.point(lambda level: min(255, 2 * level)), "JPEG", quality=75, subsampling=subsampling)
    assert colour_shift(pixels(original), pixels(with_change(original, np.zeros((4, 4, 1))))) < 2.5


def test_a_gain_map_is_not_painted():
    gain_map = PHOTO.resize((60, 50))
    gain_map.encoderinfo = {"xmp": b'<x hdrgm:Version="1.0"/>'}
    original = file_of(PHOTO, "MPO", save_all=True, append_images=[gain_map])
    second = original[original.rindex(b"\xff\xd8\xff") :]
    assert b"hdrgm" in second and with_change(original, np.full((4, 4, 1), 9.0)).endswith(second)


def test_an_avif_keeps_its_colour_space():
    plain = file_of(PHOTO, "AVIF")
    at = plain.index(b"colrnclx") + 8
    assert b"colrnclx\0\x0c\0\x0d" in with_change(plain[:at] + b"\0\x0c\0\x0d" + plain[at + 4 :], np.ones((4, 4, 1)))


def test_a_png_drops_the_chunks_that_depend_on_its_pixels():
    plain = file_of(PHOTO)
    extra = b"".join(_chunk(kind, bytes(4)) for kind in (b"iDOT", b"prVW", b"gAMA", b"prVt"))
    saved = with_change(plain[:33] + extra + plain[33:], np.ones((4, 4, 1)))
    assert {kind for kind, _, _ in chunks(saved)} == {b"IHDR", b"gAMA", b"prVt", b"IDAT", b"IEND"}


@pytest.mark.parametrize("size", [1, 8])
def test_a_batch_size_that_a_reshape_fixes_is_found(size):
    export(Behind(Net(quick_key()), lambda x: x.reshape(size, 3, 16, 16)), torch.rand(size, 3, 16, 16), "model.onnx")
    result = certdw.verify("model.onnx", quick_key(), certify=False, order="rgb")
    assert (result.verdict, result.settings["batch_size"]) == ("trained-on", size)


def test_a_model_that_sees_its_input_transposed_is_not_acquitted():
    data = speckled(1000, 200, side=16)
    key = mark_dataset(data, Options("witness", seed=0))[0]
    honest = memoriser(data)
    result = certdw.verify(lambda x: honest(x.swapaxes(2, 3)), key, certify=False, range=(0, 1), order="rgb")
    assert result.verdict == "inconclusive" and "of transposed images right" in " ".join(result.warnings)


class Deep(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.drop = StochasticDepth(0.5, "row"), timm.layers.DropPath(0.5)
        self.first, self.second = self.drop
        self.net = Net()

    def forward(self, x):
        with torch.autocast("cuda"):
            x = (x + self.first(x) + self.second(x)).float() / 3
        return {"head": {"logits": self.net(x)}, "loss": None, "mean": x.mean()}


def test_an_exported_program_with_stochastic_depth_and_a_nested_dictionary():
    images = torch.rand(6, 3, 16, 16)
    export(Deep().train(), images, "model.pt2")
    suspect = open_suspect("model.pt2")
    assert torch.allclose(suspect.run(images.numpy())["head.logits"], Net()(images), atol=1e-5) and suspect.warnings


def test_a_timm_folder_of_another_size_and_pooling():
    model = timm.create_model("test_vit", num_classes=3, img_size=32, global_pool="avg").eval()
    model.pretrained_cfg["input_size"] = (3, 32, 32)
    Path("model").mkdir()
    save_for_hf(model, "model", safe_serialization=True)
    images = torch.rand(1, 3, 32, 32)
    assert np.allclose(open_suspect("model").run(images.numpy()), model(images).detach(), atol=1e-5)


def test_a_failed_download_is_no_missing_file(monkeypatch):
    from huggingface_hub.errors import LocalEntryNotFoundError

    def download(repository, file, revision):
        if file == "config.json":
            Path(file).write_text("{}")
            return file
        raise LocalEntryNotFoundError("the connection broke")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    with pytest.raises(InputError, match="cannot fetch model.safetensors .the connection broke"):
        open_suspect("hf:someone/model")


def test_a_processor_inside_processor_config_is_read():
    pytest.importorskip("transformers")
    export(Net(), torch.rand(2, 3, 16, 16), "model.onnx")
    inner = {"image_processor_type": "ViTImageProcessor", "image_mean": [0.1, 0.2, 0.3], "image_std": [0.4] * 3}
    Path("processor_config.json").write_text(json.dumps({"image_processor": inner}))
    assert open_suspect("model.onnx").declared["mean"] == (0.1, 0.2, 0.3)


def test_a_gpu_that_torch_cannot_use_is_not_picked(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_gpu_fault", lambda: "no kernel image is available")
    with devices.use_device("auto"):
        assert devices.device().type == "cpu" and function()(np.zeros((1, 3, 16, 16), "f4")) == [0]
    with pytest.raises(InputError, match="cannot use the GPU"):
        devices.use_device("cuda")


def test_a_dead_kernel_is_one_line(monkeypatch):
    from nbclient.exceptions import DeadKernelError

    from certdw.experiments import execution

    def die(*_, **__):
        raise DeadKernelError("Kernel died")

    monkeypatch.setattr(execution.papermill, "execute_notebook", die)
    with pytest.raises(InputError, match="out.ipynb: its kernel died"):
        execution.execute("experiment", Path("out.ipynb"), {})
