"""A notebook's answer to the question in its title, which the front page quotes."""

import re

from IPython.display import Markdown

from replication.publishing.reports import ANSWER


def answer(text: str) -> Markdown:
    """Mark a paragraph as the notebook's answer. A cell shows it by ending with this call.

    Args:
        text: The answer, in Markdown. Its line breaks become spaces.

    Returns:
        The paragraph, after the words by which `reports.answer` finds it.

    Raises:
        ValueError: If a NaN was formatted into the text.
    """
    if re.search(r"\bnan\b", text):
        raise ValueError(f"This answer lacks a number: {text}")
    return Markdown(ANSWER + " ".join(text.split()))
