"""Nothing is overwritten by accident, and a command that is killed at any step can be run again."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import onnx
import psutil
import pytest
from asking import Replying, quick_key, serving
from toys import files_in, function, save_folder, save_npz, speckled, toy_data

from certdw import cli
from certdw.core.storage import InputError, content_hash, fingerprint
from certdw.method.keys import commitment, load_key
from certdw.protect import api, marking
from certdw.protect.report import write_report

key = pytest.fixture(scope="module", name="key")(quick_key)
thief = function(quick_key())
VERIFY = "verify test_losses:thief --key owner.key --no-certificate --no-search"
OUTPUTS = {
    "report": f"{VERIFY} --report {{}}",
    "transcript": f"{VERIFY} --transcript {{}}",
    "model": "train data.npz --epochs 1 --out {}",
    "model.pt2": "train data.npz --epochs 1 --out {}",
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_output_replaces_only_its_own_kind_or_by_force_and_never_a_key(certdw, key_file, name):
    save_npz("data.npz", toy_data(40))
    Path(name).write_text("a year of work")
    shutil.copy(key_file, "other.key")
    Path("cut.key").write_bytes(key_file.read_bytes()[:500])
    Path("link").symlink_to("other.key")
    before = files_in(".")
    assert f"{name}: already exists" in certdw(*OUTPUTS[name].format(name).split(), status=2)
    for place in ("other.key", "new/../other.key", "link", "cut.key"):
        assert "is a key" in certdw(*OUTPUTS[name].format(place).split(), "--force", status=2)
    assert files_in(".") == before and not Path("new").exists()
    certdw(*OUTPUTS[name].format(name).split(), "--force")
    certdw(*OUTPUTS[name].format(name).split())
    other = OUTPUTS["model" if name == "report" else "report"]
    assert "already exists" in certdw(*other.format(name).split(), status=2)


def test_write_report_and_the_contact_sheet_keep_to_the_same_rule(certdw, key, key_file, marked):
    result = api.verify(thief, key, certify=False, search=False)
    Path("key.sheet.png").write_text("a drawing")
    for path in ("owner.key", "key.sheet.png"):
        with pytest.raises(InputError, match=path):
            write_report(result, path)
    command = ["mark", marked / "data.npz", "--out", "release.npz", "--key", "key", "--no-rehearsal"]
    assert "key.sheet.png: already exists" in certdw(*command, status=2)
    assert "is a key" in certdw(*command[:2], "--out", "owner.key", "--key", "k", "--force", status=2)
    assert "already exists" in certdw(*command[:4], "--key", "new/../owner.key", "--force", status=2)
    assert sorted(os.listdir()) == ["key.sheet.png", "owner.key"]
    shutil.copy(marked / "key.sheet.png", "key.sheet.png")
    certdw(*command)


@pytest.mark.parametrize(
    "second", ["--out b.npz --key key --challenge two", "--out a.npz --key other --scheme witness"]
)
def test_of_two_runs_at_once_exactly_one_wins(monkeypatch, second):
    api.mark(save_npz("data.npz"), "a.npz", "key", scheme="witness", plan=True)
    inside, done = threading.Event(), threading.Event()

    def slow_hash(path):
        inside.set()
        assert done.wait(60)
        return content_hash(path)

    monkeypatch.setattr(marking, "content_hash", slow_hash)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(api.mark, "data.npz", "a.npz", "key", challenge="one")
        assert inside.wait(60)
        status = cli.run(["mark", "data.npz", *second.split()])
        done.set()
    assert status == 2 and first.result() == commitment(load_key("key"))
    assert sorted(os.listdir()) == ["a.npz", "data.npz", "key", "key.changed.txt"]
    assert load_key("key").challenge == "one"


WRITING = ("os.rename", "os.link", "os.mkdir", "os.remove", "os.rmdir")
KILLER = f"""
import os, sys, warnings
warnings.simplefilter("ignore")
import certdw.protect.api, certdw.twins.marking.changes, certdw.twins.marks, torch._dynamo
from certdw import cli
from certdw.nets import guides
guides.MOST_EPOCHS = 1
SCRATCH = ("/tmp/tmp", "/tmp/certdw-unpacked-")

def dying_at(step):
    def hook(event, arguments):
        nonlocal step
        if event in {WRITING} and "cache" not in str(arguments[0]) and not str(arguments[0]).startswith(SCRATCH):
            if (step := step - 1) < 0:
                os.kill(os.getpid(), 9)
    return hook

for line in sys.stdin:
    folder, step, *command = line.split()
    if not (child := os.fork()):
        os.chdir(folder)
        os.dup2(2, 1)
        sys.addaudithook(dying_at(int(step)))
        os._exit(cli.run(command))
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture(scope="module")
def killed():
    """Runs a command in a folder, and kills it outright before its nth change to the file system."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLER], env=os.environ | {"OMP_NUM_THREADS": "1"}, **pipes) as server:

        def run(folder, step, command):
            print(Path(folder).absolute(), step, command, file=server.stdin, flush=True)
            return int(server.stdout.readline())

        yield run


KILLED = {
    "twins": ("", "mark ../data.npz --out out --key key --no-rehearsal --level 0.01"),
    "a folder": ("", "mark ../data --out out --key key --scheme badnets"),
    "a challenge": (
        "mark ../data.npz --out out --key key --plan --scheme badnets",
        "mark ../data.npz --out out --key key --challenge x",
    ),
}


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.parametrize("case", KILLED)
def test_a_run_that_is_killed_at_any_step_is_finished_by_the_same_command(killed, brief_guides, monkeypatch, case):
    save_npz("data.npz", speckled(80, 20, side=8))
    save_folder("data", n=40, n_classes=2, side=8)
    first, command = KILLED[case]
    for step in count():
        folder = Path(f"step{step}").absolute()
        folder.mkdir()
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            assert not first or cli.run(first.split()) == 0
            status = killed(folder, step, command)
            assert status in (0, -signal.SIGKILL) and (Path("key").exists() or not Path("out").exists())
            if status == 0:
                break
            had_ended = Path("out").exists() and not list(Path().glob("*partial/receipt.json"))
            assert cli.run(command.split()) == 2 * had_ended, step
            assert load_key("key").release_sha256 == content_hash("out")
            own = {"key.sheet.png", "key.certdw-changes"} if case == "twins" else set()
            assert had_ended or set(os.listdir()) == {"key", "key.changed.txt", "out", *own}, step
    assert step > 8


def test_workers_end_when_their_command_is_killed():
    script = """import time; from certdw.core.progress import in_parallel
for _ in in_parallel(time.sleep, [(0,), (0,), (99,)], '', n_workers=2): print(flush=True)"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as command:
        command.stdout.readline()
        workers = psutil.Process(command.pid).children(recursive=True)
        command.kill()
    alive = psutil.wait_procs(workers, 30)[1]
    assert len(workers) >= 2 and all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)


def test_a_full_disk_under_the_journal_is_an_error_and_the_run_carries_on(certdw, key_file, monkeypatch):
    connect = sqlite3.connect

    def nearly_full(path):
        database = connect(path)
        database.execute("PRAGMA max_page_count = 12")
        return database

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", nearly_full)
        assert "journal: the journal cannot be written" in certdw(*VERIFY.split(), "--journal", "journal", status=2)
    assert "trained-on" in certdw(*VERIFY.split(), "--journal", "journal")


HOSTILE = [
    {"std": []},
    {"mean": [0.0] * 999},
    {"size": []},
    {"range": "x"},
    {"names": ["a"] * 200_000},
]


@pytest.mark.parametrize("settings", HOSTILE, ids=lambda settings: str(settings)[:20])
def test_a_transcript_with_unusable_settings_ends_the_audit_cleanly(key, key_file, settings):
    api.verify(thief, key, certify=False, search=False, transcript="transcript")
    content = json.loads(Path("transcript").read_text())
    del content["checksum"]
    content["candidates"][0]["settings"] |= settings
    content["result"]["settings"] |= settings
    Path("transcript").write_text(json.dumps(content | {"checksum": fingerprint(content)}))
    command = f"audit transcript --key owner.key --commitment {commitment(key)} --suspect test_losses:thief"
    assert cli.run(command.split()) in (1, 2)


@pytest.mark.parametrize("shape", [(4096, 3, 2048, 2048), (4096, 3, 224, 224)])
def test_a_huge_fixed_input_is_refused(certdw, key_file, shape):
    given, scores = (onnx.helper.make_tensor_value_info(*one) for one in [("x", 1, shape), ("y", 1, None)])
    graph = onnx.helper.make_graph([onnx.helper.make_node("GlobalAveragePool", ["x"], ["y"])], "g", [given], [scores])
    onnx.save(onnx.helper.make_model(graph, ir_version=8, opset_imports=[onnx.helper.make_opsetid("", 17)]), "m.onnx")
    assert "past the limit" in certdw("verify", "m.onnx", "--key", key_file, status=2)


class Dripping(Replying):
    def do_POST(self):
        self.body()
        self.wfile.write(self.server.start)
        while not self.server.over.wait(0.02):
            self.wfile.write(b"x")


@pytest.mark.parametrize("start", [b"HTTP/1.1 200 OK\r\nX-Slow: ", b"HTTP/1.1 200 OK\r\n\r\n"], ids=["headers", "body"])
def test_a_server_that_drips_bytes_times_out(certdw, key_file, start):
    with serving(Dripping, start=start, over=threading.Event()) as server:
        said = certdw("verify", f"{server.root}/predict", "--key", key_file, "--timeout", 0.3, "--retries", 0, status=2)
        server.over.set()
    assert "no whole answer within 0.3 s" in said
