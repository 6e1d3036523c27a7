"""No file of a release holds an unmarked picture of a marked image, however it is packed."""

import base64
import gzip
import io
import json
import os
import shutil
import struct
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image, PngImagePlugin
from scipy.ndimage import gaussian_filter

from certdw.core.storage import InputError
from certdw.datasets.listing import Hints
from certdw.publishing.embedded import files_within
from certdw.publishing.opening import open_source
from certdw.publishing.sources import Edits

NOISE = gaussian_filter(np.random.default_rng(0).standard_normal((12, 48, 64, 3)), (0, 4, 4, 0))
PICTURES = [Image.fromarray((128 + 40 * one / NOISE.std()).clip(0, 255).astype("u1")) for one in NOISE]
CHANGE = np.random.default_rng(0).normal(0, 4, (12, 16, 1))


def encoded(picture, kind="JPEG", **options):
    file = io.BytesIO()
    picture.save(file, kind, **options)
    return file.getvalue()


def save_data(make=lambda picture: encoded(picture, "PNG"), suffix=".png"):
    paths = [Path(f"data/kind{i % 2}/{i}{suffix}") for i in range(len(PICTURES))]
    for path, picture in zip(paths, PICTURES, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(make(picture))
    return paths


def publish(data="data", out="release", include=()):
    """Mark all images but the one numbered 11."""
    source = open_source(data, Hints(include=include))
    source.choose(False)
    source.write(Path(out), Edits({i: CHANGE for i, name in enumerate(source.names) if "11" not in name}))


@pytest.mark.parametrize("kind", ["the same file", "JPEG", "smaller"])
def test_an_annotation_file_gets_the_marked_picture(kind):
    for path, picture in zip(save_data(), PICTURES, strict=True):
        file = {"JPEG": encoded(picture), "smaller": encoded(picture.reduce(2), "PNG")}.get(kind, path.read_bytes())
        note = {"imagePath": path.name, "imageData": base64.b64encode(file).decode(), "shapes": [{"label": "é"}]}
        path.with_suffix(".json").write_text(json.dumps(note, indent=2).replace("/", "\\/" if kind == "JPEG" else "/"))
    publish()
    for path in Path("release").rglob("*.json"):
        before, after = (json.loads(side.read_bytes()) for side in (Path("data", *path.parts[1:]), path))
        old, new = (base64.b64decode(note.pop("imageData")) for note in (before, after))
        assert before == after and (old == new) == (path.stem == "11")
        assert Image.open(io.BytesIO(old)).size == Image.open(io.BytesIO(new)).size
        assert kind != "the same file" or new == path.with_suffix(".png").read_bytes()


def segment(marker, body):
    return bytes([0xFF, marker]) + struct.pack(">H", len(body) + 2) + body


def manifest(picture):
    content = b"\0\0\0\x1ejumdc2pa" + bytes(13) + b"c2pa\0" + encoded(picture.reduce(2))
    return struct.pack(">I", 8 + len(content)) + b"jumb" + content


def credentials(picture):
    """A manifest in two segments, each of which repeats the box's header."""
    box = manifest(picture)
    pieces = [box[8:300], box[300:]]
    return b"".join(segment(0xEB, b"JP\0\1" + struct.pack(">I", n) + box[:8] + one) for n, one in enumerate(pieces, 1))


def xmp(picture, tag=b"xmpGImg:image"):
    text = base64.encodebytes(encoded(picture.reduce(2))).replace(b"\n", b"&#xA;")
    return b"<x:xmpmeta><%s>%s</%s></x:xmpmeta>" % (tag, text, tag)


def extended_xmp(picture):
    text = xmp(picture, b"GImage:Data")
    head = b"http://ns.adobe.com/xmp/extension/\0" + b"A" * 32 + struct.pack(">I", len(text))
    return b"".join(
        segment(0xE1, head + struct.pack(">I", at) + text[at : at + 200]) for at in range(0, len(text), 200)
    )


def in_jpeg(inserted, kind="JPEG", at=2, **options):
    def make(picture):
        file = encoded(picture, kind, **options)
        place = at if at > 0 else file.index(b"\xff\xdb")
        return file[:place] + inserted(picture) + file[place:]

    return make


def in_png_text(key, text):
    def make(picture):
        info = PngImagePlugin.PngInfo()
        info.add_text(key, text(picture), zip=True)
        info.add_text("Author", "stays")
        return encoded(picture, "PNG", pnginfo=info)

    return make


def in_webp(picture):
    box = manifest(picture)
    body = encoded(picture, "WEBP", lossless=True, xmp=b"<x/>")[8:] + b"C2PA" + struct.pack("<I", len(box)) + box
    body += bytes(len(body) % 2)
    return b"RIFF" + struct.pack("<I", len(body)) + body


HOLDERS = {
    "C2PA": (in_jpeg(credentials), ".jpg"),
    "C2PA in WebP": (in_webp, ".webp"),
    "C2PA in TIFF": (lambda picture: encoded(picture, "TIFF", tiffinfo={52545: manifest(picture)}), ".tif"),
    "XMP": (lambda picture: encoded(picture, xmp=xmp(picture)), ".jpg"),
    "XMP in AVIF": (lambda picture: encoded(picture, "AVIF", xmp=xmp(picture)), ".avif"),
    "extended XMP": (in_jpeg(extended_xmp), ".jpg"),
    "a maker's segment": (in_jpeg(lambda picture: segment(0xE5, b"PREVIEW" + encoded(picture.reduce(2)))), ".jpg"),
    "a trailer": (lambda picture: encoded(picture) + b"more" + encoded(picture.rotate(90, expand=True)), ".jpg"),
    "a film": (lambda picture: encoded(picture) + b"\0\0\0\x18ftypmp42" + encoded(picture), ".jpg"),
    "PNG's XMP": (in_png_text("XML:com.adobe.xmp", lambda picture: xmp(picture).decode()), ".png"),
    "ImageMagick's profile": (
        in_png_text("Raw profile type 8bim", lambda one: f"\nexif\n 99\n00{encoded(one).hex()}"),
        ".png",
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_marked_file_keeps_no_unmarked_picture_and_no_credentials(holder, caplog):
    paths = save_data(*HOLDERS[holder])
    publish()
    for path in paths[:11]:
        before, after = path.read_bytes(), Path("release", *path.parts[1:]).read_bytes()
        assert files_within(before) or holder in ("C2PA", "extended XMP")  # where the picture lies in pieces
        assert not files_within(after) and not any(word in after for word in (b"c2pa", b"C2PA", b"GImage", b"ftypmp4"))
        old, new = (np.asarray(Image.open(io.BytesIO(file)), float) for file in (before, after))
        assert 1 < np.abs(new - old).mean() < 8 and (b"stays" in before) == (b"stays" in after)
    assert Path("release/kind1", paths[11].name).read_bytes() == paths[11].read_bytes()
    assert "11 of 11 marked files have lost" in caplog.text


def zipped(picture):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner/copy.bmp", encoded(picture, "BMP"))
    return file.getvalue()


def as_npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def text_of(picture):
    first, second = (base64.b64encode(encoded(one)).decode() for one in (PICTURES[11], picture))
    return f"id,image\n1,{first}\n2,{second}\n"


EXTRAS = {
    "thumbnail.webp": lambda picture: encoded(picture.reduce(2), "WEBP"),
    "backup.zip": zipped,
    "all.txt": lambda picture: text_of(picture).encode(),
    "wide.txt": lambda picture: text_of(picture).encode("utf-16"),
    "all.txt.gz": lambda picture: gzip.compress(text_of(picture).encode()),
    "paper.pdf": lambda picture: encoded(picture, "PDF"),
    "cache.npy": lambda picture: as_npy(np.asarray(picture).transpose(2, 0, 1)[None] / 255),
}


@pytest.mark.parametrize("name", EXTRAS)
@pytest.mark.parametrize("packed", [False, True])
def test_any_other_file_with_an_original_stops_the_release(name, packed):
    save_data()
    for number, out in [(11, "first"), (3, "second")]:
        Path("data", name).write_bytes(EXTRAS[name](PICTURES[number]))
        data = shutil.make_archive("data", "gztar", "data") if packed else "data"
        if number == 11:
            publish(data, out, [name])
        elif name != "thumbnail.webp":
            with pytest.raises(InputError, match=f"{name}.* would publish an unmarked picture"):
                publish(data, out, [name])
        else:  # an image file is a copy, so its picture is not marked at all
            publish(data, out, [name])
            assert packed or Path(out, "kind1/3.png").read_bytes() == Path("data/kind1/3.png").read_bytes()


def test_a_photograph_among_the_masks_stops_it_and_a_mask_that_looks_like_its_image_does_not():
    for path, picture in zip(
        save_data(lambda one: encoded(one.quantize(4).convert("RGB"), "PNG")), PICTURES, strict=True
    ):
        Path("data/masks").mkdir(exist_ok=True)
        picture.quantize(4).save(Path("data/masks", path.name))
    publish()
    assert len(os.listdir("release/masks")) == 12
    shutil.copy(save_data()[3], "data/masks/3.png")
    with pytest.raises(InputError, match="masks/3.png would publish"):
        publish(out="second")


def test_a_second_column_of_a_parquet_file_stops_it():
    files = [{"bytes": encoded(picture, "PNG"), "path": f"{i}.png"} for i, picture in enumerate(PICTURES)]
    small = [{"bytes": encoded(picture.reduce(2)), "path": None} for picture in PICTURES]
    pq.write_table(pa.table({"image": files, "label": [0, 1] * 6, "preview": small}), "data.parquet")
    with pytest.raises(InputError, match="row 0 of the column preview"):
        publish("data.parquet", "release.parquet")


def test_mark_leaves_no_release_and_no_key_after_a_leak(certdw):
    images = np.stack(PICTURES).repeat(40, 0) + np.random.default_rng(0).integers(0, 2, (480, 48, 64, 3), np.uint8)
    np.savez("data.npz", x_train=images, y_train=np.arange(480) % 10, before=images.astype("f4"))
    command = "mark data.npz --out release.npz --key key --scheme witness --include before".split()
    assert "before.npy, row" in certdw(*command, status=2) and os.listdir() == ["data.npz"]
