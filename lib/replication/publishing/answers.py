"""A notebook's answer to the question in its title, which the front page quotes."""

from IPython.display import Markdown

from replication.publishing.reports import ANSWER


def answer(text: str) -> Markdown:
    return Markdown(ANSWER + " ".join(text.split()))
