"""MkDocs hooks: the README becomes the home page, and mathematics becomes MathML.

Browsers draw MathML themselves, so the site needs no script from the network.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

README = Path(__file__).parents[2] / "README.md"
# As the extension arithmatex marks them.
INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)
DISPLAYED = re.compile(
    r'<div class="arithmatex">\\\[(.*?)(?:\\tag\{(.*?)\}\s*)?\\\]</div>', re.DOTALL
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    home = README.read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("](../README.md", "](index.md")


def on_page_content(content: str, **_: object) -> str:
    content = INLINE.sub(lambda found: _mathml(found[1], "inline"), content)
    return DISPLAYED.sub(lambda found: _equation(*found.groups()), content)


def _equation(latex: str, number: str | None) -> str:
    beside = f"<span>({number})</span>" if number else ""
    return f'<div class="equation"><div>{_mathml(latex, "block")}</div>{beside}</div>'


def _mathml(latex: str, display: str) -> str:
    mathml = convert(html.unescape(latex), display=display)
    if unknown := re.search(r"\\[A-Za-z]+", mathml):  # the converter passes these on as text
        raise PluginError(f"Cannot typeset {unknown[0]} in {latex.strip()}")
    return mathml
