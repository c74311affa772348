"""Makes the tutorial's notebook and its charts from docs/tutorial.md, which is the one source. See `make tutorial`."""

import re
from base64 import b64decode
from pathlib import Path
from tempfile import TemporaryDirectory

import nbclient
import nbformat

DOCS = Path(__file__).parent
CHART = re.compile(r"(?m)^!\[.*\]\((images/tutorial-\d+\.png)\)\n\n")
"""The page shows a picture where the notebook draws one."""


def convert(page: str) -> nbformat.NotebookNode:
    """Python blocks become cells to run. Shell blocks stay text, since they belong on other machines."""
    pieces = re.split(r"(?ms)^```python\n(.*?)^```$", CHART.sub("", page))
    cells = [
        (nbformat.v4.new_code_cell if number % 2 else nbformat.v4.new_markdown_cell)(text.strip(), id=f"cell-{number}")
        for number, text in enumerate(pieces)
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def run(notebook: nbformat.NotebookNode, folder: Path | str) -> list[bytes]:
    """Run it in a Jupyter kernel, and return the charts that it drew."""
    nbclient.execute(notebook, cwd=str(folder), timeout=300)
    drawn = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    return [b64decode(data["image/png"]) for data in drawn if "image/png" in data]


if __name__ == "__main__":
    page = (DOCS / "tutorial.md").read_text("utf-8")
    nbformat.write(convert(page), DOCS / "tutorial.ipynb")
    with TemporaryDirectory() as folder:
        for path, chart in zip(CHART.findall(page), run(convert(page), folder), strict=True):
            (DOCS / path).write_bytes(chart)
