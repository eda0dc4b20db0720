"""Run the manual's samples, and write what they print and draw back into it.

python docs/renew.py [PAGE ...]

A sample that prints is followed by a `text` block, which is replaced. A figure that it saves goes to `figures/`, if
some page shows it. `api.md` also gets its list of names, and `tutorials.md` its thumbnails.
"""

import base64
import contextlib
import inspect
import io
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib

import bayes_hawkes as bh

DOCS = Path(__file__).resolve().parent
SAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.S | re.M)


def renewed(page: Path) -> str:
    """The page's text with fresh output. The samples run in the current folder."""
    namespace = {"__name__": "sample"}

    def run(sample: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(sample[1], page.name, "exec"), namespace)
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return f"```python\n{sample[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    return SAMPLE.sub(run, page.read_text(encoding="utf-8"))


def with_names(text: str) -> str:
    """The API page, with every public name and the first line of its docstring after its introduction."""

    def first_line(value: Any) -> str:
        """A bar would end the table's cell, and `x[i](t)` would be a link."""
        return inspect.getdoc(value).splitlines()[0].replace("|", r"\|").replace("](", r"]\(")

    def table(title: str, values: dict[str, Any]) -> str:
        rows = "".join(f"| `{name}` | {first_line(values[name])} |\n" for name in sorted(values, key=str.lower))
        return f"\n## {title}\n\n| Name | What it is |\n|---|---|\n{rows}"

    public = {name: getattr(bh, name) for name in bh.__all__}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    methods = {
        f"{name}.{each}": member
        for name, value in classes.items()
        for each, member in inspect.getmembers(value, inspect.isroutine)
        if each[0] != "_" and ">>>" in (member.__doc__ or "")  # every public method has an example
    }
    tables = [table("Functions", {name: value for name, value in public.items() if inspect.isfunction(value)})]
    tables.append(table("Classes and their methods", classes | methods))
    for name, module in sorted(public.items()):
        if inspect.ismodule(module):
            tables.append(table(name.title(), {f"{name}.{each}": getattr(module, each) for each in module.__all__}))
    return text.partition("\n## ")[0] + "".join(tables)


def thumbnail(notebook: Path) -> bytes:
    """The figure of the cell with the tag "thumbnail"."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    [cell] = [cell for cell in cells if "thumbnail" in cell["metadata"].get("tags", [])]
    [image] = [output["data"]["image/png"] for output in cell["outputs"] if "image/png" in output.get("data", {})]
    return base64.b64decode("".join(image))


def main() -> None:
    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = renewed(page)
            for figure in Path().glob("*.png"):
                if f"figures/{figure.name}" in text:
                    shutil.copy(figure, DOCS / "figures")
        page.write_text(with_names(text) if page.name == "api.md" else text, encoding="utf-8")
        if page.name == "tutorials.md":
            for notebook in DOCS.parent.glob("examples/*.ipynb"):
                (DOCS / "figures" / "tutorials" / f"{notebook.stem}.png").write_bytes(thumbnail(notebook))


if __name__ == "__main__":
    main()
