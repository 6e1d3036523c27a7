"""Run `certdw mark` on generated JPEG files, and report the CPU time, peak memory and disk of it and its workers."""

import argparse
import hashlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from PIL import Image

N_CLASSES = 100
Files = Iterator[tuple[str, int, bytes]]


def images(n_images: int, side: int) -> Files:
    rng = np.random.default_rng(0)
    for i in range(n_images):
        file = io.BytesIO()
        Image.fromarray(rng.integers(256, size=(8, 8, 3), dtype=np.uint8)).resize((side, side)).save(file, "JPEG")
        yield f"{i % N_CLASSES}/{i}.jpg", i % N_CLASSES, file.getvalue()


def write_folder(root: Path, files: Files) -> Path:
    "Class folders, and a table of labels, sizes and checksums."
    for k in range(N_CLASSES):
        (root / str(k)).mkdir(parents=True)
    with open(root / "labels.csv", "w") as table:
        print("path,label,size,md5", file=table)
        for path, label, content in files:
            (root / path).write_bytes(content)
            print(path, label, len(content), hashlib.md5(content).hexdigest(), sep=",", file=table)
    return root


def write_zip(root: Path, files: Files) -> Path:
    return Path(shutil.make_archive(str(root), "zip", write_folder(root, files)))


def write_parquet(root: Path, files: Files) -> Path:
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows = [{"image": {"bytes": content, "path": path}, "label": label} for path, label, content in files]
    root.mkdir()
    pq.write_table(pa.Table.from_pylist(rows), root / "train.parquet", row_group_size=100)
    return root


FORMS = {"folder": write_folder, "zip": write_zip, "parquet": write_parquet}


def measure(command: list[str], folder: str) -> tuple[float, int]:
    "The CPU seconds and the peak resident bytes of `command` with its workers."
    run = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, env=os.environ | {"TQDM_DISABLE": "1"})
    seconds = {}
    peak = 0
    while run.poll() is None:
        with suppress(psutil.Error):
            processes = [run, *run.children(recursive=True)]
            seconds |= {process.pid: sum(process.cpu_times()[:2]) for process in processes}
            peak = max(peak, sum(process.memory_info().rss for process in processes))
        time.sleep(0.2)
    if run.returncode:
        sys.exit(run.returncode)
    return sum(seconds.values()), peak


def megabytes(folder: Path, pattern: str) -> float:
    paths = [path for found in folder.glob(pattern) for path in (found, *found.rglob("*"))]
    return sum(path.stat().st_size for path in paths if path.is_file()) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10_000, 100_000], help="numbers of images")
    parser.add_argument("--form", choices=FORMS, default="folder")
    parser.add_argument("--scheme", default="witness")
    parser.add_argument("--side", type=int, default=64)
    args = parser.parse_args()
    for n_images in args.sizes:
        with tempfile.TemporaryDirectory() as scratch:
            data = FORMS[args.form](Path(scratch, "data"), images(n_images, args.side))
            command = [str(Path(sys.executable).with_name("certdw")), "mark", str(data), "--scheme", args.scheme]
            command += ["--no-rehearsal"] * (args.scheme == "twins")  # these images have nothing to learn
            seconds, peak = measure([*command, "--out", "release", "--key", "key"], scratch)
            disk = ", ".join(f"{name} {megabytes(Path(scratch), name):.1f} MB" for name in ("data*", "key", "key.*"))
        print(f"{n_images:,} images, {args.form}: {seconds:.0f} CPU seconds, {peak / 1e6:.0f} MB; {disk}", flush=True)


if __name__ == "__main__":
    main()
