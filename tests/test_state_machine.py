"""Any order of an owner's commands keeps the rules: one twin for good, no original, no stranger's name."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test
from PIL import Image
from toys import memoriser, speckled

import certdw
from certdw.datasets.data import Dataset
from certdw.twins.key.reading import pairs_of

DATA = speckled(400, side=12)
NAMES = ("Ada Ltd", "Birch & Co", "Cy <Inc>")
SOME = st.integers(0, 9)  # stands for the images whose number ends so


def model_of(images):
    x = np.stack(list(images.values()))
    y = DATA.y_train[list(images)]
    return memoriser(Dataset(x, y, x, y, DATA.classes))


class Owner(RuleBasedStateMachine):
    steps = set()

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp(dir="."))
        self.data = self.root / "data"
        self.key = self.root / "key"
        self.splits = {}  # of each image that she has now
        self.known = set()  # to the key
        self.exclude = []
        self.published = {}  # by licensee, or None for the public: the pixels of each image
        self.disclosed = set()
        self.add(120)

    def add(self, count):
        first = 1 + max([*self.splits, *self.known], default=-1)
        self.splits |= dict.fromkeys(range(first, min(400, first + count)), "train")

    def publish(self, licensee=None, **step):
        shutil.rmtree(self.data, ignore_errors=True)
        for number, split in self.splits.items():
            path = self.data / split / f"kind{DATA.y_train[number]}" / f"{number}.png"
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(DATA.x_train[number]).save(path)
        out = Path(tempfile.mkdtemp(dir=self.root))
        certdw.mark(self.data, out, self.key, exclude=self.exclude, licensee=licensee, **step)
        images = {int(path.stem): np.asarray(Image.open(path)) for path in out.rglob("*.png")}
        assert images.keys() == self.splits.keys()
        before = self.published.setdefault(licensee, {})
        assert all(np.array_equal(before[number], images[number]) for number in before.keys() & images.keys())
        before |= images
        self.known |= images.keys()

    @initialize()
    def mark(self):
        self.publish(rehearsal=False, level=0.01, seed=0)

    @rule(count=st.sampled_from([0, 3, 30]))
    def extend(self, count):
        self.add(count)
        self.publish(extend=True, seed=0)
        self.steps.add("extend")

    @rule(start=SOME, split=st.sampled_from(["val", "train"]))
    def move(self, start, split):
        self.splits |= dict.fromkeys(sorted(self.splits)[10 + start :: 7], split)
        self.steps.add("move")

    @rule(digit=SOME)
    def exclude_some(self, digit):
        self.exclude = [f"*{digit}?.png"] if digit else []
        self.steps.add("exclude")

    @rule(name=st.sampled_from(NAMES))
    def license(self, name):
        self.publish(name)
        self.steps.add("license")

    @rule()
    def lose_the_store(self):
        shutil.rmtree(self.root / "key.certdw-changes", ignore_errors=True)
        self.steps.add("lose")

    @rule(parts=st.sets(st.integers(1, 4), min_size=1, max_size=3))
    def disclose(self, parts):
        out = Path(tempfile.mkdtemp(dir=self.root), "part")
        certdw.disclose(self.key, out, parts)
        self.disclosed |= parts
        whole, part = certdw.load_key(self.key), certdw.load_key(out)
        assert certdw.commitment(part) == certdw.commitment(whole)
        stored = b"".join(array.tobytes() for array in np.load(out).values())
        assert not any(name.encode() in stored for name in NAMES)
        for pairs in map(pairs_of, whole.versions):
            for pair in np.flatnonzero(~np.isin(pairs.groups % 4 + 1, list(parts))):
                assert pairs.picture(pair).tobytes() not in stored and pairs.files[pair][0].tobytes() not in stored
        self.steps.add("disclose")

    @rule(choice=st.integers(0, 3))
    def verify(self, choice):
        copies = list(self.published)
        leaker = copies[choice % len(copies)]
        thief = model_of(self.published[leaker])
        result = certdw.verify(thief, self.key, search=False, transcript=self.root / "transcript")
        named = [row["name"] for row in result.licensees if row["named"]]
        assert result.verdict == "trained-on" and named in ([], [leaker])
        assert named or leaker is None or (self.disclosed and "disclosed" in certdw.as_text(result))
        certdw.write_report(result, self.root / "report")
        handed_on = (self.root / "report").read_text(encoding="utf-8") + (self.root / "transcript").read_text()
        assert not any(name.split()[0] + " " in handed_on for name in NAMES if name != leaker)
        assert not certdw.audit(self.root / "transcript", self.key, result.commitment).failed
        honest = model_of({number: DATA.x_train[number] for number in self.known})
        assert certdw.verify(honest, self.key, search=False).p_value > 1e-3
        self.steps.add("verify")

    @invariant()
    def no_copy_has_the_original_of_a_marked_image(self):
        for number in self.known:
            copies = [images[number] for images in self.published.values() if number in images]
            assert len({np.array_equal(copy, DATA.x_train[number]) for copy in copies}) == 1

    @invariant()
    def the_key_remembers_what_was_disclosed(self):
        if self.disclosed:
            assert {part for row in certdw.describe(self.key)["disclosures"] for part in row["parts"]} == self.disclosed


@pytest.mark.usefixtures("brief_guides")
def test_any_order_of_commands_keeps_the_rules():
    limits = settings(
        max_examples=6,
        stateful_step_count=14,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(0)(Owner), settings=limits)
    assert Owner.steps == {"extend", "move", "exclude", "license", "lose", "disclose", "verify"}
