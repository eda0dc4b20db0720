import dataclasses
import html
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.reports.drawings import panel

NAMES = ["<script>alert(1)</script>", '東京 & "co"']
EVIDENCE = "The evidence for each edge"
BROWSER = shutil.which("chromium") or shutil.which("google-chrome")


def sections(path):
    """The words under each heading."""
    parts = re.findall("<h2>(.*?)</h2>(.*?)</section>", path.read_text(encoding="utf-8"), re.DOTALL)
    return {title: html.unescape(re.sub("<.*?>", "", body.replace("</td>", "|"))) for title, body in parts}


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
    assert not re.search(r'\bsrc=|href="[^#]|url\([^#]|https?:', text)
    assert [*sections(page)] == ["What was found", "The network", "The root causes", "The checks", EVIDENCE]
    assert f"{EVIDENCE}</h2><details><summary>" in text
    assert "1 edge between different nodes" in text


def test_a_failure_comes_first(events, lasso, tmp_path):
    bh.report(dataclasses.replace(lasso, converged=False, warnings=("Raise draws.",)), events, tmp_path / "page.html")
    opening = (tmp_path / "page.html").read_text(encoding="utf-8").split("<h2>")[1]
    assert "Do not rely on these edges" in opening
    assert "Raise draws." in opening


def test_the_opening_says_what_is_wrong_and_leaves_the_advice_to_the_checks(events, lasso, tmp_path):
    warning = "A weight of 0.5 may be false. Try link='softplus'."
    bh.report(dataclasses.replace(lasso, warnings=(warning,)), events, tmp_path / "page.html")
    said = sections(tmp_path / "page.html")
    assert "with care" in said["What was found"] and "A weight of 0.5 may be false." in said["What was found"]
    assert "link=" not in said["What was found"] and warning in said["The checks"]


def test_an_interval_stands_beside_its_weight(page, posterior):
    edge = posterior.edges().query("selected").iloc[0]
    assert "|{weight:.3g} ({lower:.3g} to {upper:.3g})|".format(**edge) in sections(page)["The network"]


def test_a_dated_file_gives_dates_durations_and_the_reader_s_warning(events, model, tmp_path):
    start, file = pd.Timestamp("2024-03-01 08:00", tz="Europe/Oslo"), tmp_path / "alarms.csv"
    frame = events.to_frame().assign(time=start.tz_localize(None) + pd.to_timedelta(events.times, unit="h"))
    file.write_text(frame.to_csv(index=False) + "Exported by the manager\n")
    with pytest.warns(UserWarning, match="seemed a footer") as caught:
        dated = bh.read_events(file, unit="h", timezone="Europe/Oslo", start=start, end=start + pd.Timedelta("400h"))
    assert caught[0].filename == __file__
    bh.fit(dated, model).save(tmp_path / "fit.nc")
    fit = bh.load(tmp_path / "fit.nc")
    bh.report(fit, dated, tmp_path / "page.html")
    said, top = sections(tmp_path / "page.html"), bh.incidents(fit, dated).nlargest(1, "size").iloc[0]
    began = f"{top['time']:%H:%M:%S} CET on {top['time'].day} March 2024"
    for words in (
        "over 17 days, from 08:00:00 CET on 1 March 2024 to 00:00:00 CET on 18 March 2024",
        "cause raises the rate of effect, typically 1 hour later",
        f"began with an event of {top['node']} at {began}. It had {top['size']} events",
        "seemed a footer",
    ):
        assert words in said["What was found"]
    assert f"{began}|{top['node']}|" in said["The root causes"]
    assert "hours after the source's event" in said[EVIDENCE]
    assert "in units of 1 hour" in repr(fit) and "seemed a footer" in repr(fit) and not fit.warnings
    assert not bh.Events([1.0, 2.0])._findings  # the warning stays with the events that were read


def test_a_node_without_candidate_edges_is_still_drawn(events, model, tmp_path):
    with pytest.warns(bh.AccuracyWarning):
        fit = bh.fit(events, dataclasses.replace(model, mask=np.diag([1, 0])))
    bh.report(fit, events, tmp_path / "page.html")
    assert ">effect</text>" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_panel_puts_its_ticks_where_its_points_are():
    drawn = panel([("effect", np.array([0.1, 10.0, 1000.0]), np.array([0.0, 4.0, 2.0]))], "effect", "lag", log=True)
    places = {text: at.split(",") for at, text in re.findall(r'translate\((.*?)\)".*?>(.*?)<', drawn)}
    assert re.search('points="(.*?)"', drawn)[1].split()[1].split(",") == [places["10"][0], places["4"][1]]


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
