"""A MkDocs hook that adds the pages which are not Markdown files in docs/.

They are the README, the tutorial, the API pages, and every other file of the checkout to which a page links. Links
are written as they work in a checkout, and are redirected here to those files' places on the site.
"""

import base64
import json
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
PICTURES = (".png", ".svg")
PLACES = {"README.md": "index.md", "docs/tutorial.ipynb": "tutorial.md"}
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".yml": "yaml"}

# A public name goes to the API page of the folder that defines it.
API_PAGES = {
    "Calibration": ("jobs", "runs", "report", "sampling", "errors"),
    "Analyses": ("analysis",),
    "Market data": ("market",),
    "Specs": ("model",),
    "Pricing": ("pricing",),
    "Dynamics": ("dynamics",),
}
# The other methods of these classes are internal.
PUBLIC_MEMBERS = {
    "Run": "idata surface vix spec physical long_history params to_idata to_frame save",
    "PhysicalRun": "draws filtered to_frame save",
    "Spec": "to_toml",
    "Prior": "to_numpyro",
    "EmulatedPricer": "names distance in_model",
    "QuoteLikelihood": "",
    "Surface": "expiries",
}


def place_of(path: str) -> str:
    """Where on the site a file of the checkout stands."""
    if path in PLACES:
        return PLACES[path]
    page = path if path.endswith((".md", *PICTURES)) else f"{path}.md"
    return page.removeprefix("docs/") if path.startswith("docs/") else f"checkout/{page}"


def linked_file(source: str, link: str) -> str:
    """The file of the checkout that `link` names in `source`. A folder stands for its README."""
    path = posixpath.normpath(posixpath.join(posixpath.dirname(source), link))
    return f"{path}/README.md" if (ROOT / path).is_dir() else path


def redirected(markdown: str, source: str) -> str:
    folder = posixpath.dirname(place_of(source)) or "."
    return LINK.sub(lambda link: posixpath.relpath(place_of(linked_file(source, link[0])), folder), markdown)


def output_as_markdown(output: dict[str, Any], cell: str, pictures: dict[str, bytes]) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        pictures[f"tutorial/{cell}.png"] = base64.b64decode(data["image/png"])
        return f'<p><img src="tutorial/{cell}.png" alt="The figure that this cell draws"></p>'
    if "text/html" in data:
        # The theme styles only those tables that have no attributes.
        shown = re.sub(r"<table[^>]*>", "<table>", "".join(data["text/html"]))
        return f'<div class="output">{re.sub(r"<style.*?</style>", "", shown, flags=re.S)}</div>'
    return f"```text\n{''.join(output.get('text') or data['text/plain']).rstrip()}\n```"


def notebook_as_markdown(text: str, pictures: dict[str, bytes]) -> str:
    """The notebook with its stored outputs. Its figures are added to `pictures`."""
    parts = []
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        parts += [output_as_markdown(output, cell["id"], pictures) for output in cell.get("outputs", [])]
    return "\n\n".join(parts)


def listing(path: str, text: str) -> str:
    language = LANGUAGES.get(Path(path).suffix, "text")
    return f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n````{language}\n{text}````\n"


def api_entry(name: str) -> str:
    members = (
        f"    options:\n      members: {PUBLIC_MEMBERS[name].split()}\n" if name in PUBLIC_MEMBERS else ""
    )
    return f"\n::: marketron_bayes.{name}\n{members}"


def api_pages() -> dict[str, str]:
    stub = (ROOT / "marketron_bayes" / "__init__.pyi").read_text(encoding="utf-8")
    title_of = {folder: title for title, folders in API_PAGES.items() for folder in folders}
    names: dict[str, list[str]] = {title: [] for title in API_PAGES}
    for folder, name in re.findall(r"^from \.(\w+)\S* import \(?\s*\w+ as (\w+)", stub, re.M):
        names[title_of[folder]].append(name)
    pages = {}
    for title, listed in names.items():
        functions_first = sorted(listed, key=lambda name: (name[0].isupper(), name))
        text = f"# {title}\n\nAfter `import marketron_bayes as mb`, each of these is `mb.NAME`.\n"
        pages[f"api/{title.lower().replace(' ', '-')}.md"] = text + "".join(map(api_entry, functions_first))
    return pages


def on_files(files: Files, config: Any) -> Files:
    pictures: dict[str, bytes] = {}
    pages: dict[str, str] = {}
    waiting = [*PLACES, *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    while waiting:
        source = waiting.pop()
        place, path = place_of(source), ROOT / source
        if place in pages or not path.is_file():  # MkDocs reports a link to a missing file
            continue
        if path.suffix in PICTURES:
            pictures[place] = path.read_bytes()
            continue
        text = path.read_text(encoding="utf-8")
        if path.suffix in (".md", ".ipynb"):
            text = notebook_as_markdown(text, pictures) if path.suffix == ".ipynb" else text
            waiting += [linked_file(source, link) for link in LINK.findall(text)]
            pages[place] = redirected(text, source)
        else:
            pages[place] = listing(source, text)
    for place, content in (pages | api_pages() | pictures).items():
        if written := files.get_file_from_path(place):
            files.remove(written)
        inclusion = InclusionLevel.NOT_IN_NAV if place.startswith("checkout/") else InclusionLevel.INCLUDED
        files.append(File.generated(config, place, content=content, inclusion=inclusion))
    return files
