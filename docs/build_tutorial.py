"""Run the tutorial from top to bottom, and store it with its outputs. Its run also gives the README's picture."""

import argparse
import base64
import hashlib
import io
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from draw_answers import draw_answers
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

DOCS = Path(__file__).resolve().parent


class Client(NotebookClient):
    """Sends progress and Python's warnings to the terminal. They hold times and paths, so they are not stored."""

    def process_message(self, msg: dict, cell: NotebookNode, cell_index: int) -> NotebookNode | None:
        if msg["msg_type"] == "stream" and msg["content"]["name"] == "stderr":
            print(msg["content"]["text"], end="", file=sys.stderr, flush=True)
            return None
        return super().process_message(msg, cell, cell_index)


def execute(notebook: NotebookNode, folder: Path) -> None:
    """Run in `folder`, laid out as the two folders of a checkout that the notebook uses."""
    if not (folder / "examples").exists():
        shutil.copytree(DOCS.parent / "examples", folder / "examples")
    (folder / "docs").mkdir(exist_ok=True)
    Client(notebook, record_timing=False, coalesce_streams=True, store_widget_state=False).execute(
        cwd=folder / "docs"
    )


def with_palette(png: bytes) -> bytes:
    """The same picture in 256 colours, which takes a third of the space."""
    smaller = io.BytesIO()
    picture = Image.open(io.BytesIO(png)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(smaller, "png", optimize=True)
    return smaller.getvalue()


def store(notebook: NotebookNode, folder: Path) -> None:
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        for data in (output.data for output in cell.outputs if "data" in output):
            if "text/html" in data:
                del data["text/plain"]  # of a result, that is the whole dict
            if "image/png" in data:
                png = with_palette(base64.b64decode(data["image/png"]))
                data["image/png"] = base64.b64encode(png).decode()
    # A test compares this with the code, so that an edited cell cannot keep its old output.
    notebook.metadata["code_sha256"] = hashlib.sha256("".join(c.source for c in cells).encode()).hexdigest()
    nbformat.write(notebook, folder / "tutorial.ipynb")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=DOCS, help="the folder to write to, in place of docs")
    parser.add_argument(
        "--work", type=Path, help="keep the data and the run here, or reuse those that are here"
    )
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    tutorial = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        work = arguments.work or Path(scratch)
        execute(tutorial, work)
        draw_answers(work / "demo" / "run", arguments.out / "answers.png")
    store(tutorial, arguments.out)
