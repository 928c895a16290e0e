"""For MkDocs: shows the notebooks as pages, and typesets the equations, which GitHub reads in `math` fences."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        text = "\n\n".join(part for cell in nbformat.read(path, 4).cells for part in _as_markdown(cell))
        files.append(File.generated(config, f"tutorials/{path.stem}.md", content=text.replace("](../docs/", "](../")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb", r"](tutorials/\1.md", markdown)
    return re.sub(r"```math\n(.*?)\n```", lambda fence: f"<div>{convert(fence[1], display='block')}</div>", markdown)


def _as_markdown(cell: Any) -> Iterator[str]:
    yield cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
    for output in cell.get("outputs", ()):
        shown = output.get("data", {})
        if "image/png" in shown:
            encoded = "".join(shown["image/png"].split())
            yield f'<img alt="The output of this cell" src="data:image/png;base64,{encoded}">'
        elif text := output.get("text") or shown.get("text/plain"):
            yield textwrap.indent(text, "    ")
