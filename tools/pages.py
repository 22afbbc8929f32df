"""Runs the manual's code, and writes what it prints and draws back into the manual.

    python tools/pages.py [PAGE ...]

A text block right after a Python block holds that block's output. A picture that a page saves
is kept if the page shows it from pictures/.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
PICTURE = re.compile(r"\]\(pictures/(.*?)\)")


def printed(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return "".join(line.rstrip() + "\n" for line in output.getvalue().splitlines())


def refresh(page):
    text, names = page.read_text(), {}

    def with_output(block):
        output = printed(block["code"], names)
        if block["output"] is None:
            return block[0]
        return f"```python\n{block['code']}```\n\n```text\n{output}```\n"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples" / "data", "examples/data")
        page.write_text(BLOCK.sub(with_output, text))
        for name in PICTURE.findall(text):
            shutil.copy(name, ROOT / "docs" / "pictures")


if __name__ == "__main__":
    showing = [page for page in PAGES if re.search(r"```text|\]\(pictures/", page.read_text())]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or showing:
        refresh(page)
