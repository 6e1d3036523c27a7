"""Time `certdw mark` on 100,000 generated JPEG files, and report the peak memory of it and its workers together."""

import io
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from PIL import Image

N_IMAGES, N_CLASSES, SIDE = 100_000, 100, 64


def write_images(root: Path) -> None:
    rng = np.random.default_rng(0)
    for k in range(N_CLASSES):
        file = io.BytesIO()
        Image.fromarray(rng.integers(256, size=(8, 8, 3), dtype=np.uint8)).resize((SIDE, SIDE)).save(file, "JPEG")
        (root / str(k)).mkdir(parents=True)
        for i in range(k, N_IMAGES, N_CLASSES):
            (root / str(k) / f"{i}.jpg").write_bytes(file.getvalue())


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_images(Path(scratch, "data"))
        command = [Path(sys.executable).with_name("certdw"), "mark", "data", "--out", "release", "--key", "key"]
        start, peak, run = time.monotonic(), 0, psutil.Popen(command, cwd=scratch, stdout=subprocess.DEVNULL)
        while run.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(process.memory_info().rss for process in [run, *run.children(recursive=True)]))
            time.sleep(0.1)
        print(f"{N_IMAGES:,} images: {time.monotonic() - start:.0f} s, {peak / 1e6:.0f} MB")
    sys.exit(run.returncode)


if __name__ == "__main__":
    main()
