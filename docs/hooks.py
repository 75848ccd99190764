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
INDEX = re.compile(r"(?:(?<=\b\w)|(?<=\)))_([a-z0-9]{1,2})\b")
POWER = re.compile(r"\^(?:\(((?:[^()]|\([^()]*\))*)\)|(-?\w+(?:\(x\))?))")


def on_files(files, config):
    """The README is the first page, and each example is a page of its own."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for name in ("LICENSE", "CITATION.cff"):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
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


def with_scripts(prose):
    """Powers and indices are raised and lowered, except within backticks."""
    parts = re.split(r"(`[^`]*`)", prose)
    for k in range(0, len(parts), 2):
        parts[k] = INDEX.sub(r"<sub>\1</sub>", parts[k])
        parts[k] = POWER.sub(lambda match: f"<sup>{match[1] or match[2]}</sup>", parts[k])
    return "".join(parts)


class Docstrings(griffe.Extension):
    """Docstrings are written for `help`: formulas are plain text, and examples have no fences."""

    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            prose, *example = obj.docstring.value.split("Example:\n\n", 1)
            fenced = (f"```pycon\n{code}\n```" for code in example)
            obj.docstring.value = "".join((with_scripts(prose), *fenced))
