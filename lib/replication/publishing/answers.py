"""A notebook's answer to the question in its title, which the front page quotes."""

import re

from IPython.display import Markdown

from replication.publishing.reports import ANSWER


def answer(text: str) -> Markdown:
    if re.search(r"\bnan\b", text):
        raise ValueError(f"This answer lacks a number: {text}")
    return Markdown(ANSWER + " ".join(text.split()))
