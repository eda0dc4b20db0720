import dataclasses
import re
import shutil
import subprocess

import pytest

import bayes_hawkes as bh

NAMES = ["<script>alert(1)</script>", '東京 & "co"']
BROWSER = shutil.which("chromium") or shutil.which("google-chrome")


@pytest.fixture(scope="module")
def page(events, model, tmp_path_factory):
    named = bh.Events(events.times, events.nodes, names=NAMES, start=0, end=400)
    path = tmp_path_factory.mktemp("report") / "report.html"
    bh.report(bh.sample(named, model), named, path)
    return path


def test_it_stands_alone_and_names_stay_text(page):
    text = page.read_text(encoding="utf-8")
    assert text.count("<script") == 1
    assert "&lt;script&gt;alert(1)&lt;/script&gt; → 東京 &amp; &quot;co&quot;" in text
    assert not re.search(r"\b(src|href)=|url\(|https?:", text)
    assert len(re.findall("<h2>", text)) == 8
    assert "1 edge between different nodes" in text


def test_a_failure_comes_first(events, lasso, tmp_path):
    bh.report(dataclasses.replace(lasso, converged=False, warnings=("Raise draws.",)), events, tmp_path / "page.html")
    opening = (tmp_path / "page.html").read_text(encoding="utf-8").split("<h2>")[1]
    assert "Do not rely on these edges" in opening
    assert "Raise draws." in opening


def test_other_events_are_refused(events, lasso, tmp_path):
    with pytest.raises(ValueError, match="not the events"):
        bh.report(lasso, events.split(fraction=0.5)[0], tmp_path / "page.html")
    assert not [*tmp_path.iterdir()]


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_a_browser_sorts_the_table(page, tmp_path):
    clicks = """<script>
        const table = document.querySelector("table");
        const weights = () => [...table.tBodies[0].rows].map(row => row.cells[2].dataset.value);
        table.querySelectorAll("button")[2].click();
        document.title = weights().join(" ");
    </script>"""
    (tmp_path / "clicked.html").write_text(page.read_text(encoding="utf-8") + clicks, encoding="utf-8")
    flags = ["--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run([BROWSER, *flags, (tmp_path / "clicked.html").as_uri()], capture_output=True, timeout=120)
    weights = [*map(float, re.search(rb"<title>(.*?)</title>", shown.stdout)[1].split())]
    assert weights == sorted(weights)
    assert weights[0] < 0.1 < weights[3]
