"""Run the manual's samples, and write what they print and draw back into it.

python docs/renew.py [PAGE ...]

A sample that prints is followed by a `text` block, which is replaced. A figure that it saves goes to `figures/`, if
some page shows it.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib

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


def main() -> None:
    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = renewed(page)
            for figure in Path().glob("*.png"):
                if f"figures/{figure.name}" in text:
                    shutil.copy(figure, DOCS / "figures")
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
