"""An MkDocs hook that turns LaTeX into MathML, so that the site needs no script from elsewhere."""

import html
import re
from xml.etree import ElementTree

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

log = get_plugin_logger("mathematics")

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def mathml(latex: str, display: str) -> str:
    # The converter knows "aligned" only by its other name, and gives \lVert and \rVert two sizes.
    latex = re.sub(r"(?<!\\left)(?<!\\right)\\[lr]Vert", r"\\|", latex)
    root = ElementTree.fromstring(convert(latex.replace("{aligned}", "{split}"), display=display))
    # It prints a command that it does not know, where it should fail.
    if unknown := re.search(r"\\\w+", " ".join(root.itertext())):
        raise ValueError(f"{unknown[0]} is not known")
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # HTML takes no namespaces.
        if element.tag == "mo" and element.text in set("()|‖/"):
            # TeX sets these tight, and browsers would space them as they do a plus.
            element.attrib |= {"lspace": "0", "rspace": "0"}
    return ElementTree.tostring(root, encoding="unicode")


def on_page_content(content: str, page: Page, **_: object) -> str:
    def rendered(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        try:
            markup = mathml(latex, "block" if tag == "div" else "inline")
        except Exception as error:  # The converter's errors have no common class.
            log.warning("%s: cannot render %s: %r", page.file.src_uri, latex, error)
            return match[0]
        return f'<{tag} class="arithmatex">{markup}</{tag}>'

    return FORMULA.sub(rendered, content)
