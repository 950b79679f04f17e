"""Let the pages be plain Markdown, which reads as well in the repository as on the site.

A tutorial's `python` blocks become cells that MyST-NB runs. A link to a Markdown file outside the
manual becomes a link to a copy of that file.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

import blpmle

LOCK = Path(__file__).parents[2] / "requirements.lock"
LINK_TO_MARKDOWN = re.compile(r"\[([^\]]+)\]\((\.\./[^)#]+\.md)\)")

NOTEBOOK_HEADER = """\
---
file_format: mystnb
kernelspec: {{name: python3, display_name: Python}}
---

```{{code-cell}} python
:tags: [remove-cell]
# The cache's key is a tutorial's code, so this line makes it depend on the library: {checksum}
%matplotlib inline
```

"""


@cache
def library_checksum() -> str:
    """A checksum of the library's source and of the versions of its dependencies."""
    files = [LOCK, *sorted(Path(blpmle.__file__).parent.rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def run_tutorial(app: Sphinx, page: str, source: list[str]) -> None:
    if page.startswith("tutorials/"):
        cells = re.sub(r"^```python$", "```{code-cell} python", source[0], flags=re.MULTILINE)
        source[0] = NOTEBOOK_HEADER.format(checksum=library_checksum()) + cells


def copy_outside_files(app: Sphinx, page: str, source: list[str]) -> None:
    def rewrite(link: re.Match[str]) -> str:
        text, target = link.groups()
        path = ((app.srcdir / page).parent / target).resolve()
        return link[0] if path.is_relative_to(app.srcdir) else f"{{download}}`{text} <{target}>`"

    source[0] = LINK_TO_MARKDOWN.sub(rewrite, source[0])


def every_page(app: Sphinx, environment: BuildEnvironment, *changes: set[str]) -> set[str]:
    """Have each build read every page, since a link can break in a page that has not changed."""
    return environment.found_docs


def setup(app: Sphinx) -> None:
    app.connect("source-read", run_tutorial)
    app.connect("source-read", copy_outside_files)
    app.connect("env-get-outdated", every_page)
