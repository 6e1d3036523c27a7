import unicodedata
from pathlib import Path

import pytest
from toys import files_in, save_folder

from certdw.core.storage import InputError
from certdw.datasets.catalogs import read_catalog
from certdw.method.keys import load_key
from certdw.protect import api

PLAIN = "path,label\nfotos/é0.png,Möwe\nfotos/é1.png,Möwe\nfotos/é2.png,7\nfotos/é3.png,7\n"
SAVED = {
    "plain": PLAIN.encode(),
    "marked utf-8": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "windows": PLAIN.replace(",", ";").replace("/", "\\").encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r").encode("mac_roman"),
    "decomposed": unicodedata.normalize("NFD", PLAIN).encode(),
    "no header": PLAIN.partition("\n")[2].encode(),
    "title and gaps": ("My birds,\n,\n" + PLAIN.replace("\n", "\n\n") + ",\n").encode(),
    "separator line": ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
    "padded": PLAIN.replace(",", " , ").replace("7\nf", "7.0\nf").encode(),
    "more columns": PLAIN.replace("\n", ",x\n").replace("label,x", "Class ID,note").encode(),
}


def labels_in(source):
    return {entry.path: entry.label for entry in read_catalog(source).entries}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_is_read_however_it_was_saved(how):
    save_folder(".", "fotos/é{i}.png", n=4, n_classes=2)
    Path("labels.csv").write_bytes(SAVED[how])
    assert labels_in("labels.csv") == {f"fotos/é{i}.png": label for i, label in enumerate(["Möwe", "Möwe", "7", "7"])}


@pytest.mark.parametrize(
    "text, message",
    [
        (PLAIN + "fotos/gone.png,7\n", "row 6: no such file: fotos/gone.png"),
        (PLAIN + "total,4\n", "row 6: no image"),
        (PLAIN.replace("é0.png", "é0.pgn"), "row 2: no image"),
        (PLAIN.replace("é3.png,7", "é3.png,"), "row 5: the label is empty"),
        (PLAIN + "fotos/é0.png,7\n", "more than once"),
        (PLAIN.replace("é1.png,Möwe", "é1.png,möwe"), "differ only in case"),
        (PLAIN.replace("\n", ",x\n").replace("label", "bird"), "which column"),
        ("", "no rows"),
    ],
)
def test_a_bad_table_is_named_with_its_row(text, message):
    save_folder(".", "fotos/é{i}.png", n=4, n_classes=2)
    Path("labels.csv").write_text(text)
    with pytest.raises(InputError, match=f"labels.csv.*{message}"):
        read_catalog("labels.csv")


def test_a_release_does_not_spell_out_where_the_images_were():
    paths = save_folder("home/ada/photos")
    Path("list").mkdir()
    Path("list/all.csv").write_text("".join(f"../home/ada/photos/{path},{label}\n" for path, label in paths.items()))
    api.mark("list/all.csv", "release", "owner.key", seed=0, scheme="witness")
    assert (
        len(labels_in("release")) == 400
        and "ada" not in "".join(files_in("release")) + Path("release/all.csv").read_text()
    )


@pytest.mark.parametrize("name", ["images/{i}.png", "images/{label}/{i}.png"])
@pytest.mark.parametrize("absolute", [False, True])
def test_the_release_has_a_table_like_the_original(name, absolute):
    paths, prefix = save_folder("data", name), f"{Path('data').resolve()}/" * absolute
    rows = [f"{prefix}{path};{label};Vögel {label}\r\n" for path, label in paths.items()]
    Path("data/list.csv").write_bytes("".join(["file;label;name\r\n", *rows]).encode("utf-16"))
    api.mark("data/list.csv", "release", "owner.key", seed=0, scheme="witness")

    header, *rows = (
        line.split(";") for line in Path("release/list.csv").read_bytes().decode("utf-16").split("\r\n")[:-1]
    )
    labels, before, after = [label for _, label, _ in rows], set(files_in("data").values()), files_in("release")
    assert header == ["file", "label", "name"] and len(rows) == len(after) - 1 == 400 and labels == sorted(labels)
    assert all(
        name == f"Vögel {label}" and ("kind" not in path or f"kind{label}" in path) for path, label, name in rows
    )
    marked = {int(label) for path, label, _ in rows if after[path] not in before}
    assert marked == {mark.target for mark in load_key("owner.key").marks}
    assert all(paths[path] == int(label) for path, label, _ in rows if after[path] in before)
    assert len(labels_in("release")) == 400
