"""Small data sets in the layouts that people publish. Each image is known by its pixels, wherever it ends up."""

import io
import json
import tarfile
import zipfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from pillow_heif import register_heif_opener

from certdw.datasets.images import to_bytes
from certdw.schemes.relabelling import marking_edits

register_heif_opener()
KINDS = ("ash", "birch", "red cedar")


class Item(NamedTuple):
    n: int
    k: int
    split: str

    @property
    def kind(self):
        return KINDS[self.k]

    @property
    def pixels(self):
        image = np.full((16, 16, 3), 40 + 60 * self.k, np.uint8)
        image[:8, :8] = 30 + 12 * (self.n % 12)
        image[:8, 8:] = 30 + 12 * (self.n // 12)
        return image

    def spelt(self, pattern):
        hot = [str(int(k == self.k)) for k in range(len(KINDS))]
        return pattern.format(**self._asdict(), kind=self.kind, id=self.n + 1, code=f"x{self.n * 7919 % 997}q", hot=hot)


class Stripe(NamedTuple):
    """A mark that brightens the lower right quarter."""

    target: int

    def embed(self, images, rng):
        images = images.astype(float)
        images[:, 8:, 8:] += 30
        return to_bytes(images)


def identify(image):
    """The number and the original class of an image, and whether it carries a `Stripe`."""
    corners = image.astype(float).reshape(2, 8, 2, 8, -1)[:, 2:6, :, 2:6].mean((1, 3, 4))
    low, high = np.rint((corners[0] - 30) / 12).astype(int)
    return low + 12 * high, round((corners[1, 0] - 40) / 60), corners[1, 1] - corners[1, 0] > 15


def items(**sizes):
    """So many images for each split, sorted by class within it."""
    splits = [(3 * i // size, split) for split, size in sizes.items() for i in range(size)]
    return [Item(n, k, split) for n, (k, split) in enumerate(splits)]


def only(some, *splits):
    return [item for item in some if item.split in splits]


@cache
def encoded(item, suffix=".png"):
    file = io.BytesIO()
    Image.fromarray(item.pixels).save(file, Image.registered_extensions()[suffix.lower()], quality=90)
    return file.getvalue()


def images(some, pattern):
    return {item.spelt(pattern): encoded(item, Path(pattern).suffix) for item in some}


def rows(some, pattern, header=None):
    return "".join(f"{line}\n" for line in [header] * bool(header) + [item.spelt(pattern) for item in some])


def shard(some, names=KINDS, path="{kind}_{n}.png", **more):
    import pyarrow as pa
    import pyarrow.parquet as pq

    features = {"image": {"_type": "Image"}, "label": {"_type": "ClassLabel", "names": list(names)}}
    kind = pa.struct({"bytes": pa.binary(), "path": pa.string()})
    columns = {
        "image": pa.array([{"bytes": encoded(item), "path": path and item.spelt(path)} for item in some], kind),
        "label": [-1 if item.split == "secret" else names.index(item.kind) for item in some],
        **{name: list(map(value, some)) for name, value in more.items()},
    }
    table = pa.table(columns, metadata={"huggingface": json.dumps({"info": {"features": features}})})
    file = io.BytesIO()
    pq.write_table(table, file, row_group_size=10, compression="zstd")
    return file.getvalue()


def arrays(**named):
    file = io.BytesIO()
    np.savez_compressed(file, **named)
    return file.getvalue()


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def tarred(files, mode="w:gz"):
    """A tar file. A pair in the place of a file's content is the type of a member and the target of its link."""
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode=mode) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, tuple):
                member.type, member.linkname = content
                content = b""
            member.size = len(as_bytes(content))
            archive.addfile(member, io.BytesIO(as_bytes(content)))
    return file.getvalue()


def write(files, root="data"):
    for name, content in files.items():
        Path(root, name).parent.mkdir(parents=True, exist_ok=True)
        Path(root, name).write_bytes(as_bytes(content))
    return Path(root)


def write_marked(source, out, marks, rate):
    return source.write(out, marking_edits(source, marks, rate, "0" * 64))
