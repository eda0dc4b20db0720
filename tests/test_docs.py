import json
import re
import runpy
import shlex
from pathlib import Path

import pytest

from bayes_hawkes import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))
RENEW = runpy.run_path(str(ROOT / "docs" / "renew.py"))


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_code_samples_run(page, tmp_path, monkeypatch):
    if "from tick" in "".join(code(page)):
        pytest.importorskip("tick")
    monkeypatch.chdir(tmp_path)
    fresh, shown = RENEW["renewed"](page), page.read_text(encoding="utf-8")

    def outline(text):
        """Draws differ between machines, so only where there is output, and how it begins, must agree."""
        return re.findall(r"^```(?:python|text\s+([A-Za-z]*))", text, re.M)

    assert outline(fresh) == outline(shown), "Run docs/renew.py."
    assert [name for name in re.findall(r"figures/(\w+.png)", shown) if not (tmp_path / name).exists()] == []


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_lists_every_public_name():
    shown = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert RENEW["with_names"](shown) == shown, "Run docs/renew.py docs/api.md."
    public = re.findall(r"^[\w.]+", (ROOT / "tests" / "public_api.txt").read_text(encoding="utf-8"), re.M)
    assert [name for name in public if f"| `{name}` |" not in shown] == []


def commands(start):
    """The shell commands of all pages that begin so, in blocks or inline."""
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    return sorted({line.strip() for line in re.findall(rf"(?:^ *|`|&& )({start}[^`\n]*)", text, re.M)})


def test_no_block_escapes_these_tests():
    languages = {each for page in PAGES for each in re.findall(r"^```(\w+)", page.read_text(encoding="utf-8"), re.M)}
    assert languages <= {"python", "sh", "text"}


@pytest.mark.manual
@pytest.mark.parametrize("command", commands(r"bayes-hawkes fit \w"))
def test_commands_on_files_run(command, events, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events.to_frame().to_csv("events.csv", index=False)
    assert cli.main(shlex.split(command)[1:]) == 0
    assert (tmp_path / "results" / "edges.csv").exists()


@pytest.mark.parametrize(
    "script", sorted({re.search(r"examples\S+", each)[0] for each in commands("python .*examples")})
)
def test_the_long_scripts_start(script, monkeypatch, capsys):
    path = ROOT / (script if script.endswith(".py") else script.replace(".", "/") + ".py")
    monkeypatch.syspath_prepend(path.parent)  # which also undoes what the script adds
    monkeypatch.setattr("sys.argv", [str(path), "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(path), run_name="__main__")
    assert "usage" in capsys.readouterr().out


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_keep_their_figures_and_no_local_paths(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert [output["data"].pop("image/png") for output in outputs if "image/png" in output.get("data", {})]
    assert not re.search(r"/tmp/|/home/|/root/|/Users/|site-packages|Traceback", json.dumps(outputs))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_the_gallery_shows_each_notebook_with_its_own_figure(path):
    picture = f"figures/tutorials/{path.stem}.png"
    assert f"]({picture})](../examples/{path.name})" in (ROOT / "docs" / "tutorials.md").read_text(encoding="utf-8")
    assert (ROOT / "docs" / picture).read_bytes() == RENEW["thumbnail"](path), "Run docs/renew.py docs/tutorials.md."
