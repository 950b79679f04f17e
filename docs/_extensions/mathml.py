"""Convert equations to MathML as the site is built, so that a browser needs no script for them."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

logger = logging.getLogger(__name__)

# Browsers put no space around a function's name, unless it is marked as an operator.
FUNCTION_NAME = re.compile(r"<m[io]>(log|exp|det|tr)</m[io]>")
SPACED_NAME = r'<mo lspace="0.17em" rspace="0.17em">\1</mo>'

# They put too much around these signs, which TeX sets tightly.
BAR_OR_SLASH = re.compile(r"<mo[^>]*>(&#x0007C;|&#x0002F;)</mo>")
UNSPACED_SIGN = r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>'


def to_mathml(node: nodes.Element, display: str) -> str:
    """Convert an equation, and warn of any command that the converter does not know."""
    markup = convert(node.astext(), display=display)
    if "\\" in markup:
        logger.warning("Unknown LaTeX command in %s", node.astext(), location=node)
    markup = BAR_OR_SLASH.sub(UNSPACED_SIGN, markup)
    return FUNCTION_NAME.sub(SPACED_NAME, markup)


def visit_inline(translator: HTML5Translator, node: nodes.math) -> None:
    translator.body.append(to_mathml(node, "inline"))
    raise nodes.SkipNode


def visit_block(translator: HTML5Translator, node: nodes.math_block) -> None:
    translator.body.append(f'<div class="equation">{to_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
