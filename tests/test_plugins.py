"""A researcher's own rows reach every process, and an edit to them gives new scores. The tutorial runs a whole grid."""

import sys
from pathlib import Path

import pytest

from certdw.analysis.attacks.study import ATTACKS, plan_attacks
from certdw.core.storage import InputError
from certdw.experiments import plugins
from certdw.experiments.grid import Grid
from certdw.experiments.profiles import load_profile
from certdw.experiments.scoring import plan

HEAD = """
from dataclasses import replace
from certdw.analysis.attacks.study import ATTACKS
from certdw.method.noises import NOISE_KINDS
from certdw.method.watermarking import SCHEMES, badnets
from certdw.nets.models import ARCHITECTURES, strided
from certdw.thieves.servers import SERVERS
"""


@pytest.fixture(autouse=True)
def forgetting():
    tables = [*plugins._TABLES, ATTACKS, plugins._RUNNING]
    before = [dict(table) for table in tables]
    yield
    for name in plugins._RUNNING:
        sys.modules.pop(name, None)
    for table, rows in zip(tables, before, strict=True):
        table.clear()
        table.update(rows)


def setting_with(code, lines, encoding="utf-8"):
    Path("my ideas").mkdir(exist_ok=True)
    Path("my ideas/own idea.py").write_text(HEAD + code, encoding=encoding, newline="\r\n")
    Path("my ideas/run.ini").write_text(f"[mine]\nbased_on = smoke\nplugins = own idea.py\n{lines}")
    return load_profile("mine", "my ideas/run.ini")["mnist5k"]


def ids(jobs):
    return {row_id for job in jobs for row_id in job.row_ids}


@pytest.mark.parametrize(
    ("code", "lines", "planner"),
    [
        ("SCHEMES['own'] = lambda shape, rng: badnets(shape, rng, SIZE[0])", "schemes = own", plan),
        ("ARCHITECTURES['own'] = lambda shape, n: strided(shape, n, width=SIZE[0])", "architecture = own", plan),
        ("NOISE_KINDS['own'] = replace(NOISE_KINDS['uniform'], norm=SIZE[0])", "noise = own", plan),
        ("SERVERS['own'] = lambda *_: SIZE\nATTACKS['own'] = 'plain', 'own'", "attacks = own", plan_attacks),
    ],
)
def test_an_edit_gives_new_scores_and_no_edit_gives_the_same(code, lines, planner):
    first, edited, again = (
        ids(planner(setting_with(f"SIZE = bytes([{size}])\n{code}", lines), "data")) for size in (1, 2, 1)
    )
    assert first == again != edited


def test_the_shipped_rows_keep_their_scores():
    shipped = ids(plan(load_profile("smoke")["mnist5k"], "data"))
    code = "SCHEMES['own'] = lambda shape, rng: badnets(shape, rng)\nARCHITECTURES['alias'] = strided"
    assert shipped < ids(plan(setting_with(code, "controls = own", "utf-8-sig"), "data"))


@pytest.mark.parametrize(("code", "message"), [("\n1 / 0", "line 9: ZeroDivision"), ("def (", "line 8: SyntaxError")])
def test_an_error_names_its_file_and_line(code, message):
    for _ in range(2):
        with pytest.raises(InputError, match=f"own idea.py, {message}"):
            setting_with(code, "")


def test_an_error_on_a_worker_names_its_file_and_line():
    setting_with("ARCHITECTURES['own'] = lambda shape, n: shape[7]", "architecture = own")
    with pytest.raises(InputError, match="own idea.py, line 8: IndexError"):
        Grid("mine", settings="my ideas/run.ini", workers=1).score_all()


@pytest.mark.parametrize(("name", "message"), [("random.py", "another module"), ("gone.py", "no such plugin")])
def test_a_plugin_that_cannot_be_used_is_refused(name, message):
    Path("random.py").write_text("")
    Path("settings.ini").write_text(f"[mine]\nbased_on = smoke\nplugins = {name}")
    with pytest.raises(InputError, match=f"{name}: {message}"):
        load_profile("mine")
