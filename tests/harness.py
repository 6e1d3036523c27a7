"""A pytest plugin: how the tests are dealt out to the workers, and `--times`, which says where the time went."""

import gc
import sqlite3
from collections import Counter
from contextlib import suppress

import psutil
import pytest

LISTED = 40
# What `make test` leaves to `make test-slow`, to stay within ten minutes.
SLOW = (
    "test_comparison.py",
    "test_grid.py",
    "test_site.py",
    "test_studies.py",
    "test_the_study_and_its_rehearsal_run",
    "test_the_gains_of_redrawn_versions",
    "test_the_benchmark_of_commands",
    "1_start/02_tutorial",
    "1_start/03_demo",
    "1_start/05_your_own_idea",
    "3_beyond/02_witness",
    "3_beyond/04_twins",
    "3_beyond/11_licensees",
)
spent = pytest.StashKey[float]()


def pytest_addoption(parser):
    parser.addoption("--times", action="store_true", help="List the costliest test files and chapters.")
    parser.addoption("--without-slow", action="store_true", help="Leave out the tests of `SLOW`.")
    parser.addoption("--only-slow", action="store_true", help="Run only the tests of `SLOW`.")


@pytest.fixture(scope="session", autouse=True)
def without_waiting_for_the_disk():
    """A journal waits for the disk after each request, and the tests make thousands. Only a power cut could tell."""
    connect = sqlite3.connect

    def connect_unsynchronised(*arguments, **options):
        database = connect(*arguments, **options)
        with suppress(sqlite3.DatabaseError):  # a file that is no database is for the package to refuse
            database.execute("PRAGMA synchronous = OFF")
        return database

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sqlite3, "connect", connect_unsynchronised)
        yield


def job_of(item):
    """A chapter is a job of its own. The tests of one file are one job, since they share fixtures."""
    chapter = getattr(item, "callspec", None) and item.callspec.params.get("chapter_path")
    return (chapter or item.path).relative_to(item.config.rootpath).as_posix()


def is_slow(item):
    return any(words in item.nodeid for words in SLOW)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """xdist hands out the jobs with the most tests first, so the chapters come last and fill the gaps."""
    if config.option.without_slow or config.option.only_slow:
        wanted = config.option.only_slow
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item) != wanted])
        items[:] = [item for item in items if is_slow(item) == wanted]
    for item in items:
        item.add_marker(pytest.mark.xdist_group(job_of(item)))


def cpu_seconds():
    """Of this process and all that descend from it, running or finished."""
    total = 0.0
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:4])
    return total


def pytest_collection_finish(session):
    gc.freeze()  # the libraries hold a million objects, which every full collection of garbage would visit again
    session.stash[spent] = cpu_seconds()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if item.config.option.times:
        report.job = job_of(item)
        report.cpu = 0.0
        if call.when == "teardown":
            now = cpu_seconds()
            report.cpu = max(0.0, now - item.session.stash[spent])
            item.session.stash[spent] = now
    return report


def pytest_terminal_summary(terminalreporter, config):
    if not config.option.times:
        return
    cpu = Counter()
    wall = Counter()
    for reports in terminalreporter.stats.values():
        for report in reports:
            if hasattr(report, "job"):
                cpu[report.job] += report.cpu
                wall[report.job] += report.duration
    rows = {job: [job] for job, _ in cpu.most_common(LISTED)}
    for name, folder in {"test files": "tests/", "chapters": "nbs/"}.items():
        jobs = [job for job in cpu if job.startswith(folder)]
        rows[f"all {len(jobs)} {name}"] = jobs
    terminalreporter.section("where the time went, in seconds")
    terminalreporter.line(f"{'CPU':>7}{'wall':>8}")
    for name, jobs in rows.items():
        terminalreporter.line(f"{sum(cpu[job] for job in jobs):7.1f}{sum(wall[job] for job in jobs):8.1f}  {name}")
