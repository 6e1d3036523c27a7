"""The site, built afresh and opened from its files in headless Chromium, with no network."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import urldefrag, urlsplit
from urllib.request import url2pathname

import numpy as np
import pytest
from book import ROOT, chapters, executed
from playwright.sync_api import expect, sync_playwright

from certdw.analysis.regions import needed_wr
from certdw.cli import app
from certdw.experiments.results import judged, own_votes
from certdw.experiments.summary import read_scores
from certdw.method.calibration import threshold

PHONE = {"width": 375, "height": 740}
# Chromium lays a page out in this frame but does not paint it, and changes pages there at a fraction of the cost.
FRAME = '<iframe style="position: absolute; top: 2000px; width: {width}px; height: {height}px; border: 0"></iframe>'
LOOK = """async () => {
    await window.MathJax?.startup?.promise;
    const article = document.querySelector("article") ?? document.querySelector("main");
    const prose = article.cloneNode(true);
    prose.querySelectorAll("pre, code, script, style, mjx-container").forEach(element => element.remove());
    const scrolls = e => e && e !== article && (["auto", "scroll"].includes(getComputedStyle(e).overflowX) || scrolls(e.parentElement));
    const blocks = [...article.querySelectorAll("p, h1, h2, table, img, pre, dt, form, mjx-container > svg")];
    return JSON.stringify({
        links: [...document.querySelectorAll("a[href]")].map(link => link.href),
        ids: [...document.querySelectorAll("[id]")].map(element => element.id),
        images: [...document.images].filter(image => !image.naturalWidth).map(image => image.src),
        latex: prose.textContent.match(/.{0,20}(\\$|\\\\[a-zA-Z([]).{0,20}/g) ?? [],
        mathErrors: [...article.querySelectorAll("[data-mjx-error], [fill=red]")].map(element => element.outerHTML.slice(0, 200)),
        formulas: article.querySelectorAll("mjx-container").length,
        tooWide: blocks.filter(e => e.getBoundingClientRect().right > innerWidth + 1 && !scrolls(e.parentElement)).map(e => e.outerHTML.slice(0, 120)),
        text: article.textContent,
        width: innerWidth,
    });
}"""  # noqa: E501


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    out = tmp_path_factory.mktemp("site") / "_site"
    subprocess.run([sys.executable, ROOT / "tools/build_site.py", out], check=True)
    return out


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        yield chromium.new_context(viewport=PHONE, offline=True)
        chromium.close()


def look_at(browser, paths, scratch):
    """What each page shows at phone width, and what went wrong while it loaded."""
    page, errors, found = browser.new_page(), [], {}
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: request.url.startswith("http") and errors.append(request.url))
    (scratch / "frame.html").write_text(FRAME.format(**PHONE))
    page.goto((scratch / "frame.html").as_uri())
    [frame] = page.main_frame.child_frames
    for path in paths:
        frame.goto(path.as_uri())
        found[path] = json.loads(frame.evaluate(LOOK)) | {"errors": errors.copy()}
        assert found[path]["width"] == PHONE["width"]
        errors.clear()
    page.close()
    return found


def broken_links(pages):
    for path, page in pages.items():
        for address, anchor in map(urldefrag, set(page["links"])):
            target = Path(url2pathname(urlsplit(address).path))
            missing = not target.is_file() or anchor and anchor not in pages[target]["ids"]
            if address.startswith("file:") and missing:
                yield path.name, target.name, anchor


@pytest.fixture(scope="module")
def pages(site, browser):
    paths = [path for path in sorted(site.rglob("*.html")) if "_static" not in path.parts]
    assert len(paths) > len(chapters()) + len(executed())
    return look_at(browser, paths, site.parent)


FAULTS = ["errors", "images", "latex", "mathErrors", "tooWide"]


@pytest.mark.parametrize("fault", FAULTS)
def test_no_page_has(pages, fault):
    assert not {path.name: page[fault] for path, page in pages.items() if page[fault]}


def test_no_link_is_broken(pages):
    assert not list(broken_links(pages))


def test_these_checks_find_a_broken_page(site, browser, tmp_path):
    body = r'<a href="gone.html">a</a><img src="gone.png"><p style="width: 900px">$\sigma$</p>\(\nothing\)'
    script = f'<script src="{(site / "_static/tex-svg-full.js").as_uri()}"></script>'
    (tmp_path / "bad.html").write_text(f"{script}<article>{body}</article>")
    found = look_at(browser, [tmp_path / "bad.html"], tmp_path)
    assert all(found[tmp_path / "bad.html"][fault] for fault in FAULTS) and list(broken_links(found))


def test_every_notebook_is_there_with_its_mathematics_and_without_its_directives(site, pages):
    notebooks = [*chapters(), *executed()]
    assert {site / path.relative_to(ROOT).with_suffix(".html") for path in notebooks} <= pages.keys()
    assert not [path.name for path, page in pages.items() if re.search(r"#\| *(export|hide|default_exp)", page["text"])]
    theorems = pages[site / "nbs/2_method/04_theorems.html"]
    assert theorems["formulas"] > 50 and "import matplotlib" not in theorems["text"]  # that import is in a hidden cell
    assert "measured 0." in theorems["text"]


def test_every_chapter_and_every_page_of_the_manual_is_linked_from_the_contents(site, pages):
    linked = {*pages[site / "index.html"]["links"], *pages[site / "internals.html"]["links"]}
    manual = list((ROOT / "docs").glob("*.md"))
    assert len(manual) >= 9
    for path in [*chapters(), *manual]:
        assert (site / path.relative_to(ROOT).with_suffix(".html")).as_uri() in linked


def test_the_reference_comes_from_the_code(site, pages):
    assert {"certdw.method.smoothing.vote_counts", "certdw.method.theorems.fpr_bound"} <= set(
        pages[site / "api.html"]["ids"]
    )
    commands = pages[site / "commands.html"]
    assert {command.callback.__name__ for command in app.registered_commands} <= set(commands["ids"])
    assert "--dry-run" in commands["text"]


def test_search_works_offline(site, browser):
    page = browser.new_page()
    page.goto((site / "index.html").as_uri())
    page.locator(".search-button__button:visible").first.click()
    page.locator("input[name=q]:visible").fill("Clopper")
    page.keyboard.press("Enter")
    expect(page.locator("#search-results a[href*='04_theorems']").first).to_be_visible(timeout=60_000)


def test_the_interactive_page_has_the_numbers_of_the_package(site, browser):
    page, rng = browser.new_page(), np.random.default_rng(0)
    page.goto((site / "explorer.html").as_uri())
    regions = set()
    for dataset, scores in read_scores(ROOT / "results/scores.csv").groupby("dataset"):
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
