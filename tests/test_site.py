"""The site, built afresh by `nbdev-docs` and opened in headless Chromium, which can reach nothing else.

The internals are more than half of the pages and all of one kind, so only two are built, but for `make test-site`."""

import json
import os
import re
import shutil
import subprocess
import sys
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import yaml
from book import ROOT, chapters, executed
from nbdev.config import nbpath2html
from playwright.sync_api import expect, sync_playwright

from certdw.analysis.paper.regions import needed_wr
from certdw.cli import app
from certdw.experiments.results import own_votes
from certdw.experiments.summary import judged, read_scores
from certdw.method.calibration import threshold
from tools.site_chapters import colab_badge

WIDTHS = [1280, 375]
SAMPLED = ["internals/nets/training.ipynb", "internals/protect/api.ipynb"]
INTERNALS = {path.relative_to(ROOT / "nbs").as_posix() for path in chapters() if "internals" in path.parts}
UNBUILT = set() if os.environ.get("CERTDW_TEST_WHOLE_SITE") else INTERNALS - set(SAMPLED)
# Chromium lays a page out in this frame but does not paint it, and changes pages there at a fraction of the cost.
FRAME = '<iframe style="position: absolute; top: 2000px; height: 740px; border: 0"></iframe>'
LOOK = """(widths) => {
    const main = document.querySelector("main");
    const prose = main.cloneNode(true);
    prose.querySelectorAll("pre, code, script, style, math").forEach(element => element.remove());
    document.querySelectorAll("details").forEach(fold => fold.open = true);
    const short = e => e.outerHTML.slice(0, 120);
    const scrolls = e => e && e !== main && (["auto", "scroll"].includes(getComputedStyle(e).overflowX) || scrolls(e.parentElement));
    const blocks = [...main.querySelectorAll("p, h1, h2, h3, table, img, pre, dt, form")];
    const tooWide = [], cutOff = [], seen = [];
    for (const width of widths) {
        frameElement.style.width = `${width}px`;
        parent.document.body.offsetWidth;
        seen.push(innerWidth);
        tooWide.push(...blocks.filter(e => e.getBoundingClientRect().right > innerWidth + 1 && !scrolls(e.parentElement)).map(short));
        cutOff.push(...[...main.querySelectorAll("table")].filter(e => width > 1000 && e.scrollWidth > e.clientWidth + 1).map(e => e.textContent.replace(/\\s+/g, " ").slice(0, 90)));
        cutOff.push(...[...main.querySelectorAll("pre, div.sourceCode")].filter(e => e.scrollWidth > e.clientWidth + 1).map(short));
    }
    return JSON.stringify({
        links: [...document.querySelectorAll("a[href]")].map(link => link.href),
        ids: [...document.querySelectorAll("[id]")].map(element => element.id),
        images: [...document.images].filter(image => !image.naturalWidth).map(image => image.src.slice(0, 80)),
        markup: prose.textContent.match(/.{0,20}(\\$|\\\\[a-zA-Z([]|:::|\\]\\(|```|[[ ]@[a-z]).{0,20}/g) ?? [],
        citations: [...main.querySelectorAll(".citation strong")].map(short),
        formulas: main.querySelectorAll("math").length,
        text: main.textContent,
        tooWide, cutOff, seen,
    });
}"""  # noqa: E501
FAULTS = ["errors", "images", "markup", "citations", "tooWide", "cutOff"]


class Quiet(SimpleHTTPRequestHandler):
    def end_headers(self):
        self.send_header("Cache-Control", "max-age=3600")
        super().end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def served(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    copy = tmp_path_factory.mktemp("site")
    for folder in ("nbs", "certdw", "figures", "results", "tools"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("cache"))
    shutil.copy(ROOT / "pyproject.toml", copy)
    settings = yaml.safe_load((copy / "nbs/_quarto.yml").read_text(encoding="utf-8"))
    settings["project"]["render"] += [f"!{name}" for name in UNBUILT]
    (copy / "nbs/_quarto.yml").write_text(yaml.safe_dump(settings))
    path = os.pathsep.join([str(Path(sys.executable).parent), str(ROOT / ".venv/bin"), os.environ["PATH"]])
    assert shutil.which("quarto", path=path), "run make quarto"
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(copy)}
    subprocess.run(["nbdev-docs", "--n-workers", "1"], cwd=copy, env=environment, check=True)
    return copy / "_site"


@pytest.fixture(scope="module")
def address(site):
    with served(site) as address:
        yield address


@pytest.fixture(scope="module")
def browser():
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        options = ["--disable-gpu", "--no-proxy-server", offline]
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=options)
        yield chromium.new_context(viewport={"width": WIDTHS[0], "height": 740})
        chromium.close()


def look_at(browser, folder, address):
    """What each page of a served folder shows, and what went wrong while it loaded."""
    names = [path.relative_to(folder).as_posix() for path in sorted(folder.rglob("*.html"))]
    (folder / "frame.htm").write_text(f'<link rel="icon" href="data:,">{FRAME}')
    page, errors, found = browser.new_page(), [], {}
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.goto(f"{address}frame.htm")
    [frame] = page.main_frame.child_frames
    for name in names:
        frame.goto(address + name)
        found[name] = json.loads(frame.evaluate(LOOK, WIDTHS)) | {"errors": errors.copy()}
        assert found[name]["seen"] == WIDTHS
        links = [urlsplit(link) for link in found[name]["links"] if link.startswith(address)]
        found[name]["links"] = {(link.path[1:] or "index.html", unquote(link.fragment)) for link in links}
        errors.clear()
    page.close()
    return found


def broken_links(pages):
    for name, page in pages.items():
        for target, anchor in page["links"]:
            target += "index.html" * target.endswith("/")
            if target not in UNBUILT and (target not in pages or anchor and anchor not in pages[target]["ids"]):
                yield name, target, anchor


@pytest.fixture(scope="module")
def pages(site, address, browser):
    return look_at(browser, site, address)


def page_of(chapter):
    """Quarto leaves a link to a page that it does not build as it is."""
    name = chapter.relative_to(ROOT / "nbs")
    return (name if name.as_posix() in UNBUILT else nbpath2html(name)).as_posix()


@pytest.mark.parametrize("fault", FAULTS)
def test_no_page_has(pages, fault):
    assert not {name: page[fault] for name, page in pages.items() if page[fault]}


def test_no_link_is_broken(pages):
    assert not list(broken_links(pages))


def test_these_checks_find_a_broken_page(browser, tmp_path):
    body = r'<a href="gone.html">a</a><img src="gone.png"><p style="width: 900px">$\sigma$</p>'
    body += f'<pre>{"x" * 300}</pre><span class="citation"><strong>lost?</strong></span>'
    (tmp_path / "bad.html").write_text(f"<main>{body}</main>")
    with served(tmp_path) as address:
        found = look_at(browser, tmp_path, address)
    assert all(found["bad.html"][fault] for fault in FAULTS) and list(broken_links(found))


def test_every_chapter_is_there_with_its_code_and_mathematics_and_without_its_directives(pages):
    assert set(map(page_of, chapters())) - UNBUILT <= pages.keys()
    assert not [name for name, page in pages.items() if re.search(r"#\| *(export|hide|default_exp)", page["text"])]
    theorems = pages["2_method/theorems.html"]
    assert theorems["formulas"] > 50 and "ref-cohen2019certified" in theorems["ids"]
    assert "ndtri(wr) - ndtri(tau)" in theorems["text"] and "measured 0." in theorems["text"]


def test_every_executed_notebook_is_there(pages):
    text = " ".join(page["text"] for name, page in pages.items() if name.startswith("executed/"))
    assert not [path for path in executed() if path.relative_to(ROOT).as_posix() not in text]


def test_every_chapter_and_every_page_of_the_manual_is_linked_from_the_contents(pages):
    linked = {target for name in ("index.html", "internals/index.html") for target, _ in pages[name]["links"]}
    manual = [f"6_manual/{path.stem}.html" for path in (ROOT / "nbs/6_manual").glob("*.md")]
    assert len(manual) >= 9 and {*manual, *map(page_of, chapters())} <= linked


def test_the_reference_comes_from_the_code_and_is_on_each_modules_page(pages):
    assert "certdw.method.smoothing.vote_counts" in pages["2_method/smoothing.html"]["ids"]
    assert "certdw.method.theorems.fpr_bound" in pages["2_method/theorems.html"]["ids"]
    commands = pages["6_manual/11_commands.html"]
    assert {command.callback.__name__ for command in app.registered_commands} <= set(commands["ids"])
    assert "--dry-run" in commands["text"]


def test_a_chapter_gets_a_colab_badge_only_for_a_configured_repository():
    tour = "nbs/1_start/01_tour.ipynb"
    assert f"/github/owner/name/blob/main/{tour}" in colab_badge("https://github.com/owner/name", "main", tour)
    assert not colab_badge("", "main", tour)
    assert not colab_badge("https://github.com/owner/name", "main", "nbs/4_results/01_reproduction.ipynb")


def test_search_works_offline(address, browser):
    page = browser.new_page()
    page.goto(f"{address}index.html")
    page.locator("#quarto-search button:visible").first.click()
    page.locator("input.aa-Input:visible").fill("Clopper")
    expect(page.locator(".aa-Panel a[href*='theorems']").first).to_be_visible(timeout=60_000)


def test_the_interactive_page_has_the_numbers_of_the_package(address, browser):
    page, rng = browser.new_page(), np.random.default_rng(0)
    page.goto(f"{address}2_method/08_explorer.html")
    regions = set()
    for dataset, scores in read_scores(ROOT / "results/paper/scores.csv").groupby("dataset"):
        page.select_option("#dataset", dataset)
        for place, (sigma, cell) in enumerate(scores.groupby("sigma")):
            drawn = tuple(rng.integers([0, 1, 0], [51, 51, 201]) / 100)
            for kappa, alpha, size in [(0.2, 0.05, 0.6), (0.29, 0.01, 0), (0, 0.01, 2), drawn]:
                for name, value in {"sigma": place, "kappa": kappa, "alpha": alpha, "size": size}.items():
                    page.fill(f"#{name}", f"{value:g}")
                tau, honest = (
                    threshold(cell.pp[cell.scheme == "benign"], kappa, alpha),
                    cell.pp[cell.scheme == "independent"],
                )
                models = judged(own_votes(cell), tau)
                models["at_r"] = judged(models.assign(r=size), tau).wca
                counts = [
                    [scheme, *(f"{own[name].sum()}/{len(own)}" for name in ("vsr", "wca", "wca_finite", "at_r"))]
                    for scheme, own in models.groupby("scheme")
                ]
                assert [row.split("\t") for row in page.locator("#rates tbody tr").all_inner_texts()] == counts
                assert float(page.inner_text("#tau")) == pytest.approx(tau, abs=5.1e-5)
                assert float(page.inner_text("#needed")) == pytest.approx(needed_wr(size, tau, sigma), abs=5.1e-5)
                assert page.inner_text("#accused") == f"{(honest > tau).sum()}/{len(honest)}"
                regions.add(page.get_attribute("#region", "points"))
    assert len(regions) > 10 and "NaN" not in json.dumps(list(regions))
