"""A MkDocs hook that turns LaTeX into MathML, which browsers draw with no script or network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def as_mathml(match):
    mathml = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
    # Chromium ignores mathvariant.
    return mathml.replace('mathvariant="bold"', 'style="font-weight: bold"')


def on_page_content(content, **_):
    return FORMULA.sub(as_mathml, content)
