"""What MkDocs needs so that the same pages serve as plain Markdown and as a site."""

import html
import re
from pathlib import Path

import griffe
import latex2mathml.converter
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# A bar, and a minus after a parenthesis, would be spaced as operators between two terms.
TIGHT = re.compile(r"(&#x00028;</mo>(?=<mo>&#x02212;)|(?=<mo[^>]*>&#x0007C;))<mo([ >])")


def on_files(files, config):
    """The README is the first page, and each example is a page of its own."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "LICENSE", abs_src_path=str(ROOT / "LICENSE")))
    for script in (ROOT / "examples").rglob("*.py"):
        name = script.relative_to(ROOT).as_posix()
        page = f"# `{name}`\n\n```python\n{script.read_text('utf-8')}```\n"
        files.append(File.generated(config, name.removesuffix(".py") + ".md", content=page))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\((?:\.\./)?(examples/[\w/]+)\.py\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    """Formulas become MathML, which a browser renders with no script and no network."""

    def render(match):
        display = "block" if match[1] == "div" else "inline"
        formula = latex2mathml.converter.convert(html.unescape(match[2]), display=display)
        return TIGHT.sub(r'\1<mo lspace="0" rspace="0"\2', formula)

    return FORMULA.sub(render, content)


class Examples(griffe.Extension):
    """Docstrings are written for `help`, so their examples lack the fences of Markdown."""

    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            fenced = r"```pycon\n\1\n```"
            obj.docstring.value = re.sub(
                r"Example:\n\n(.*)", fenced, obj.docstring.value, flags=re.S
            )
