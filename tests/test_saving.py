"""A marked file is saved as its source was, so a thief who sorts the files by their containers finds nothing."""

import io
import os
import struct
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from matplotlib.cbook import get_sample_data
from PIL import Image, ImageOps, PngImagePlugin
from pillow_heif import register_heif_opener
from sklearn.datasets import load_sample_images

from certdw.datasets.images import read_image
from certdw.formats import jpeg, png
from certdw.formats.images import with_change
from certdw.formats.saving import trace
from certdw.formats.webp_avif_heic import avif_quantiser, encoded, heic_quantiser, webp_quantisers
from certdw.protect import api
from certdw.publishing.opening import open_source
from certdw.publishing.sources import Edits
from certdw.publishing.survival import psnr

register_heif_opener()
PHOTOS = [Image.open(get_sample_data("grace_hopper.jpg")), *map(Image.fromarray, load_sample_images().images)]
PHOTO = PHOTOS[1].resize((83, 61))
PHOTO.info = {}
TOP_HALF = np.repeat([[[12.0]], [[0.0]]], 8, axis=0)


def exif_with_thumbnail(image, orientation=1):
    thumbnail = encoded(image.resize((24, 24)), "JPEG", quality=90)
    first = struct.pack("<HHHIII", 1, 274, 3, 1, orientation, 26)
    second = struct.pack("<HHHIIHHIII", 2, 513, 4, 1, 56, 514, 4, 1, len(thumbnail), 0)
    return b"Exif\0\0II*\0\x08\0\0\0" + first + second + thumbnail


def segment(marker, body):
    return bytes([255, marker]) + struct.pack(">H", len(body) + 2) + body


def camera(image):
    """No JFIF header, a thumbnail, IPTC data, all Huffman tables in one segment, and bytes after the end."""
    parts = list(jpeg.segments(encoded(image, "JPEG", quality=92, subsampling=1, exif=exif_with_thumbnail(image))))
    tables = segment(0xC4, b"".join(part.body for part in parts if part.marker == 0xC4))
    iptc = segment(0xED, b"Photoshop 3.0\x008BIM\x04\x04\0\0\0\0\0\x08\x1c\x02\x50\0\x03Ada")
    kept = [bytes(part) for part in parts if part.marker not in (0xE0, 0xC4)]
    return b"".join([*kept[:2], iptc, *kept[2:-2], tables, *kept[-2:], b"trailer"])


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def libpng(image, interlaced=False):
    """Unfiltered rows, Python's zlib, small pieces, and chunks that Pillow drops."""
    pixels = np.asarray(image)
    passes = [pixels[top::down, left::across] for top, left, down, across in png._ADAM7] if interlaced else [pixels]
    data = zlib.compress(b"".join(b"\0" + row.tobytes() for part in passes for row in part), 9)
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", *image.size, 8, 2, 0, 0, interlaced))
    pieces = b"".join(chunk(b"IDAT", data[at : at + 1024]) for at in range(0, len(data), 1024))
    extra = chunk(b"gAMA", struct.pack(">I", 45455)), chunk(b"tIME", bytes([7, 230, 1, 2, 3, 4, 5]))
    return b"\x89PNG\r\n\x1a\n" + header + extra[0] + pieces + extra[1] + chunk(b"IEND", b"")


def with_text(image):
    text = PngImagePlugin.PngInfo()
    text.add_itxt("Title", "Ein Bild", "de", zip=True)
    return encoded(image, "PNG", pnginfo=text, compress_level=1)


def saver(kind, mode="RGB", **options):
    return lambda image: encoded(image.quantize() if mode == "P" else image.convert(mode), kind, **options)


MAKERS = {
    "stock.jpg": saver("JPEG"),
    "optimised.jpg": saver("JPEG", optimize=True, quality=85, comment="by Ada"),
    "progressive.jpg": saver("JPEG", progressive=True, quality=95, subsampling=0),
    "restarts.jpg": saver("JPEG", restart_marker_blocks=2, progressive=True, dpi=(300, 300)),
    "rgb.jpg": saver("JPEG", keep_rgb=True, restart_marker_rows=1),
    "camera.jpg": camera,
    "text.png": with_text,
    "libpng.png": libpng,
    "interlaced.png": lambda image: libpng(image, True),
    "palette.png": saver("PNG", "P", optimize=True),
    "palette.gif": saver("GIF", "P", comment="by Ada"),
    "plain.tif": saver("TIFF", artist="Ada", software="Scan 2"),
    "lzw.tif": saver("TIFF", compression="tiff_lzw", tiffinfo={317: 2, 33432: "Ada"}, strip_size=2000),
    "plain.bmp": saver("BMP", dpi=(200, 200)),
    "q50.webp": saver("WEBP", quality=50, xmp=b"<x/>"),
    "lossless.webp": saver("WEBP", lossless=True),
}
SLOW = {"q55.avif": saver("AVIF", quality=55, subsampling="4:4:4"), "q70.heic": saver("HEIF", quality=70)}
STOCK = {part.body for part in jpeg.segments(encoded(PHOTO, "JPEG")) if part.marker == 0xC4}


def container(file):
    """What a thief sees of a file without decoding it, as a set of features."""
    image = Image.open(io.BytesIO(file))
    seen = {image.format, image.mode, *image.info, file[:4], str(image.getpalette())}
    seen |= {f"{name}={value}" for name, value in image.info.items() if name != "exif"}
    if image.format == "JPEG":
        seen |= {str([(name, body[:40]) for name, body in image.applist]), str(image.quantization), str(image.layer)}
        seen |= {str([part.marker for part in jpeg.segments(file)]), file[-2:], f"{file.count(bytes([255, 208]))} RST"}
        seen |= {f"stock {all(table in file for table in STOCK)}"}
    elif image.format == "PNG":
        pieces = [body for kind, body, _ in png.chunks(file) if kind == b"IDAT"]
        seen |= {whole for kind, _, whole in png.chunks(file) if kind != b"IDAT"}
        seen |= {pieces[0][:2], len(pieces) > 1 and len(pieces[0])}
        seen |= {f"as Pillow {n}" for n in (1, 6, 9) if pieces[0] in encoded(image, "PNG", compress_level=n)}
    elif image.format == "TIFF":
        seen |= {f"{tag}={value}" for tag, value in image.tag_v2.items() if tag not in (273, 279)}
    elif image.format in ("BMP", "GIF"):
        seen.add(file[: Image.open(io.BytesIO(file)).tile[0].offset])
    elif image.format == "AVIF":
        seen.add(avif_quantiser(file))
    return seen


@pytest.mark.parametrize("name", MAKERS | SLOW)
def test_a_changed_file_keeps_its_container_and_gains_little_error(name):
    original = (MAKERS | SLOW)[name](PHOTO)
    changed = with_change(original, TOP_HALF)
    shape = (61, 83, 3)
    assert container(changed) == container(original) and not trace(original, changed)
    before = read_image(original, shape)
    step = read_image(changed, shape) - before.astype(float)
    assert 7 < step[:25].mean() < 13 and abs(step[36:].mean()) < 0.5
    error = psnr(before, read_image(with_change(original, 0 * TOP_HALF), shape))
    assert error > {"jpg": 48, "webp": 33, "avif": 35, "heic": 38}.get(name.split(".")[1], 100)


@pytest.mark.parametrize("quality", [20, 65, 95])
def test_webp_and_heic_keep_their_quality(quality):
    original = encoded(PHOTO, "WEBP", quality=quality)
    quantisers = [np.mean(webp_quantisers(file)) for file in (original, with_change(original, TOP_HALF))]
    assert quantisers[1] == pytest.approx(quantisers[0], abs=1)
    original = encoded(PHOTO.resize((64, 64)), "HEIF", quality=quality)
    changed = with_change(original, TOP_HALF)
    assert len(changed) == pytest.approx(len(original), rel=0.1)
    assert heic_quantiser(changed) == heic_quantiser(original) is not None


@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("sampling", [0x11, 0x12, 0x21, 0x22, 0x41])
def test_libjpeg_decodes_every_sampling_that_we_write(sampling, progressive):
    parts = list(jpeg.segments(encoded(PHOTO, "JPEG", quality=98, progressive=progressive, restart_marker_blocks=3)))
    frame = next(part for part in parts if part.marker in (0xC0, 0xC2))
    frame.body = frame.body[:7] + bytes([sampling]) + frame.body[8:]
    saved = Image.open(io.BytesIO(jpeg.save_jpeg(b"".join(map(bytes, parts)), PHOTO.convert("YCbCr"), bytes)))
    assert saved.layer[0][1:3] == divmod(sampling, 16) and psnr(np.asarray(PHOTO), np.asarray(saved)) > 31


def test_a_long_run_of_empty_blocks():
    original = encoded(Image.new("L", (1600, 1600), 100), "JPEG", progressive=True)
    assert Image.open(io.BytesIO(with_change(original, np.full((1, 1, 1), 10)))).getextrema() == (110, 110)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
def test_a_thumbnail_gets_the_change_of_its_picture(kind):
    original = encoded(PHOTO, kind, exif=exif_with_thumbnail(PHOTO, orientation=6))
    exifs = [Image.open(io.BytesIO(file)).info["exif"] for file in (original, with_change(original, TOP_HALF))]
    before, after = (read_image(exif[exif.index(b"\xff\xd8") :], (24, 24, 3)).astype(float) for exif in exifs)
    assert (after - before)[:, :9].mean() > 9 and abs(after - before)[:, 16:].mean() < 1
    assert (
        int.from_bytes(exifs[1][: exifs[1].index(b"\xff\xd8")][-8:-4], "little")
        == len(exifs[1].partition(b"\xff\xd8")[2]) + 2
    )


def test_a_phone_preview_and_a_photoshop_thumbnail_get_it_too():
    pair = encoded(PHOTO, "MPO", save_all=True, append_images=[PHOTO.resize((40, 30))])
    previews = [Image.open(io.BytesIO(file)) for file in (pair, with_change(pair, TOP_HALF))]
    for preview in previews:
        preview.seek(1)
    assert (np.asarray(previews[1], float) - previews[0])[:12].mean() > 9

    small = encoded(PHOTO.resize((24, 24)), "JPEG")
    plain = encoded(PHOTO, "JPEG")
    resource = b"8BIM\x04\x0c\0\0" + struct.pack(">I", 28 + len(small)) + bytes(28) + small + b"\0" * (len(small) % 2)
    changed = with_change(plain[:2] + segment(0xED, b"Photoshop 3.0\0" + resource) + plain[2:], TOP_HALF)
    thumbnail = Image.open(io.BytesIO(changed)).info["photoshop"][0x040C][28:]
    assert (read_image(thumbnail, (24, 24, 3)).astype(float) - read_image(small, (24, 24, 3)))[:9].mean() > 9


@pytest.mark.parametrize("kind", ["HEIF", "AVIF", "TIFF"])
def test_a_turned_file_stays_turned(kind):
    exif = Image.Exif()
    exif[274] = 6
    original = encoded(PHOTO, kind, exif=exif.tobytes(), **{"quality": 80} if kind != "TIFF" else {})
    changed = with_change(original, TOP_HALF)
    before, after = (np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(f))), float) for f in (original, changed))
    assert before.shape == (83, 61, 3) and (after - before)[:35].mean() > 9 and not trace(original, changed)


def test_a_container_that_cannot_be_repeated_is_named(caplog):
    for n in range(10):
        Path("data", str(n % 2)).mkdir(parents=True, exist_ok=True)
        Path("data", str(n % 2), f"{n}.pgm").write_bytes(b"P2 2 1 255 0 %d " % n)
    source = open_source("data")
    source.write(Path("release"), Edits(dict.fromkeys(np.flatnonzero(source.markable)[:2], TOP_HALF)))
    assert "2 of 2 marked files are not laid out quite as their originals" in caplog.text


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Crops of photographs in every container above, with their own times and modes."""
    root = tmp_path_factory.mktemp("mixed")
    rng = np.random.default_rng(0)
    for n in range(640):
        name = list(MAKERS)[n % len(MAKERS)]
        (left, top) = rng.integers(280, size=2)
        crop = PHOTOS[n % 3].resize((40, 40), box=(left, top, left + 140, top + 140))
        crop.info = {}
        path = root / f"class{n // 16 % 10}" / f"{rng.bytes(6).hex()}.{name.split('.')[1]}"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(MAKERS[name](crop))
        os.utime(path, (n, n))
        path.chmod(0o600 + n % 2 * 0o44)
    return root


@pytest.mark.parametrize("scheme", ["witness", "labels kept"])
def test_no_feature_of_the_container_picks_out_the_marked_files(mixed, scheme):
    if scheme == "witness":
        api.mark(mixed, "release", "key", seed=0, rate=0.3, scheme="witness")
    else:
        source = open_source(mixed)
        rng = np.random.default_rng(0)
        chosen = rng.permutation(np.flatnonzero(source.markable))[:192]
        source.write(Path("release"), Edits({i: rng.normal(0, 4, (20, 20, 3)) for i in chosen}))
    originals = {path.read_bytes() for path in mixed.rglob("*.*")}
    counts = {True: Counter(), False: Counter()}
    sizes = Counter()
    for path in Path("release").rglob("*.*"):
        marked = path.read_bytes() not in originals
        status = path.stat()
        counts[marked].update(container(path.read_bytes()) | {status.st_mtime_ns, status.st_mode})
        sizes[marked] += 1
    gaps = {f: counts[True][f] / sizes[True] - counts[False][f] / sizes[False] for f in counts[True] | counts[False]}
    accuracy = 0.5 + max(map(abs, gaps.values())) / 2
    print(f"best balanced accuracy {accuracy:.3f}")
    assert sizes[True] > 180 and accuracy <= 0.6
