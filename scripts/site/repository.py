"""An MkDocs hook that gives a page to each file outside docs/ that the manual links to.

A link such as ``../examples/autoencoder.py`` then works both in the repository and on the site.
"""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[2]
# Code comes first, so that what looks like a link inside it is passed over.
CODE_OR_LINK = re.compile(
    r"^(`{3,}).*?^\1|`[^`\n]+`|\]\((?P<target>[^):#\s]+)(?=[)#])", re.S | re.M
)
PICTURES = {".png", ".jpg", ".svg", ".pdf"}


def address(path: str) -> str:
    """Where a path of the repository is on the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    # MkDocs leaves out names that start with a dot.
    visible = "repository" + f"/{path}".replace("/.", "/dot-")
    return visible if Path(path).suffix in {".md", *PICTURES} else f"{visible}.md"


def fenced(code: str, language: str) -> str:
    return f"````{language}\n{code.rstrip()}\n````"


def as_markdown(path: str) -> str:
    file = ROOT / path
    if file.is_dir():
        names = sorted(item.name for item in file.iterdir() if item.name[0] not in "._")
        return f"# {path}\n\n" + "".join(f"- [`{name}`]({file.name}/{name})\n" for name in names)
    text = file.read_text(encoding="utf-8")
    if file.suffix == ".md":
        return text
    if file.suffix == ".ipynb":
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        return "\n\n".join(fenced(own, "python") if kind == "code" else own for kind, own in cells)
    return f"# `{path}`\n\n{fenced(text, file.suffix[1:])}"


def relinked(markdown: str, path: str, linked: list[str]) -> str:
    """The page at ``path`` with the site's links. What they lead to is added to ``linked``."""

    def moved(match: re.Match[str]) -> str:
        if match["target"] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), match["target"]))
        if not (ROOT / target).exists():
            return match[0]  # MkDocs reports it.
        linked.append(target)
        return "](" + posixpath.relpath(address(target), posixpath.dirname(address(path)) or ".")

    return CODE_OR_LINK.sub(moved, markdown)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked = list(config.extra["repository_pages"])
    for page in files.documentation_pages():
        page.content_string = relinked(page.content_string, f"docs/{page.src_uri}", linked)
    while linked:
        path = linked.pop()
        if path.startswith("docs/") or files.get_file_from_path(address(path)):
            continue
        if Path(path).suffix in PICTURES:
            content: str | bytes = (ROOT / path).read_bytes()
        else:
            content = relinked(as_markdown(path), path, linked)
        unlisted = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, address(path), content=content, inclusion=unlisted))
    return files
