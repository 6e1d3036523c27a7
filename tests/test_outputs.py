"""What each output holds, against the manual's list of who may see it."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pytest
from book import ROOT
from toys import memoriser, speckled

import certdw as package
from certdw.datasets.data import load
from certdw.method.keys import as_planned, completed, load_key, save_key
from certdw.twins.key.reading import pairs_of

PAGE = (ROOT / "nbs/6_manual/05_evidence.md").read_text(encoding="utf-8")


def stored_in(path):
    """All the bytes of an output, with its arrays unpacked."""
    path = Path(path)
    if path.is_dir():
        return b"".join(map(stored_in, path.iterdir()))
    content = path.read_bytes()
    return b"".join(array.tobytes() for array in np.load(path).values()) if content.startswith(b"PK") else content


@pytest.fixture
def shop(brief_guides, certdw):
    """Two versions with no test split, two licensees, and a leak of the first one's copy."""
    data = speckled(330)
    np.savez("1.npz", x_train=data.x_train[:300], y_train=data.y_train[:300])
    np.savez("2.npz", x_train=data.x_train, y_train=data.y_train)
    package.mark("1.npz", "v1.npz", "key", rehearsal=False)
    package.mark("1.npz", "quiet.npz", "key", licensee="Quiet Customer")
    package.mark("2.npz", "release.npz", "key", extend=True)
    package.mark("2.npz", "leak.npz", "key", licensee="Leaky Customer")
    thief = memoriser(load("leak.npz"))
    result = package.verify(thief, "key", search=False, transcript="whole transcript")
    package.write_report(result, "report")
    Path("verify").write_text(package.as_text(result))
    Path("verify --json").write_text(json.dumps(result.as_dict()))
    for flags in ([], ["--json"]):
        Path(" ".join(["trace", *flags])).write_text(certdw("trace", "leak.npz", "--key", "key", *flags))
    package.trace("leak.npz", "key", "trace report")
    Path("describe").write_text(certdw("describe", "key"))
    certdw(*"disclose key --out part --part 1 --licensee".split(), "Leaky Customer")
    package.verify(thief, "part", search=False, transcript="transcript")
    Path("audit").write_text(
        certdw("audit", "transcript", "--key", "part", "--commitment", result.commitment, "--json")
    )
    return {
        "The release": ["release.npz"],
        "A licensee's copy": ["leak.npz"],
        "The text of `verify` and `trace`": ["verify", "trace"],
        "The report of `verify`": ["report"],
        "The report of `trace`": ["trace report"],
        "A transcript, and its audit": ["transcript", "whole transcript", "audit"],
        "A disclosed key": ["part"],
        "`describe`, and the JSON of `verify` and `trace`": ["describe", "verify --json", "trace --json"],
        "The store of changes": ["key.certdw-changes"],
        "The key": ["key"],
    }


def test_each_output_holds_what_the_manual_says_and_no_more(shop):
    key = load_key("key")
    secrets = {"shown": [], "other": []}
    originals = {"shown": [], "other": []}
    for version in key.versions:
        for number, part in enumerate(version.plan.parts):
            secrets["other" if number else "shown"].append(part.secret.encode())
        pairs = pairs_of(version)
        for i, group in enumerate(pairs.groups):
            file = pairs.files[i][0].tobytes()
            originals["other" if group % 4 else "shown"] += [pairs.picture(i).tobytes(), file, base64.b64encode(file)]
    names = {"shown": [b"Leaky Customer"], "other": [b"Quiet Customer"]}

    def extent(content, needles, some):
        found = {which for which in needles if any(needle in content for needle in needles[which])}
        return "All" if "other" in found else some if found else "None"

    table = PAGE.partition("## Who may see what")[2].partition("\n## ")[0]
    rows = {
        row[0]: row[2:] for row in (re.split(r" ?\| ?", line)[1:-1] for line in table.splitlines() if line[:2] == "| ")
    }
    assert rows.keys() - shop.keys() == {
        "Output",
        "The contact sheet and a preview",
        "The list of changed images, and a journal",
    }
    for name, paths in shop.items():
        for content in map(stored_in, paths):
            found = [extent(content, originals, "Of its parts"), extent(content, secrets, "Of its parts")]
            first = int(name.startswith("The report"))  # its pictures are coded afresh, and are counted below
            assert [*found, extent(content, names, "Those at issue")][first:] == rows[name][first:], name
    assert stored_in("report").count(b"data:image/jpeg") == 3  # two twins and their difference


def test_a_key_of_version_5_discloses_no_original_unless_she_accepts_it(brief_guides, certdw):
    from dataclasses import replace

    data = speckled(200)
    np.savez("data.npz", x_train=data.x_train, y_train=data.y_train)
    package.mark("data.npz", "release.npz", "key", rehearsal=False)
    key = load_key("key")
    pairs = pairs_of(key)
    parts = tuple(replace(part, clean=None, clean_places=None) for part in key.plan.parts)
    old = replace(
        key, queries=pairs.clean, labels=pairs.clean_labels, plan=replace(key.plan, parts=parts, clean_labels=())
    )
    save_key(completed(as_planned(old)), "old")
    assert "originals of the other parts" in certdw(*"disclose old --out part".split(), status=2)
    assert not package.describe("old")["disclosures"] and not Path("part").exists()
    certdw(*"disclose old --out part --with-originals".split())
    certdw(*"disclose old --out all --part 1 --part 2 --part 3 --part 4".split())
