"""Putting a run's tables and numbers into the paper's source."""

import pytest

from replication.publishing.errors import BuildError
from replication.publishing.insertion import Content, insert

SOURCE = """% BEGIN numbers
% END numbers
\\begin{document}
Café  \\result{alpha}, 5\\% \t% \\result{commented}
  % BEGIN table estimates
old row
  % END table estimates
\\end{document}"""
CONTENT = Content(tables={"estimates": "new\nrows\n"}, numbers={"alpha": "25.1", "unused": "3"})


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_only_the_blocks_change_and_only_once(ending):
    source = SOURCE.replace("\n", ending)
    filled = insert(source, CONTENT)
    assert insert(filled, CONTENT) == filled
    rest = source[source.index("% END numbers") :].replace("old row", f"new{ending}rows")
    assert filled.endswith(r"\defineresult{alpha}{25.1}" + ending + rest)
    assert filled.count("\n") == filled.count(ending)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  % END table estimates\n", "", ":5: .* not closed"),
        ("% END numbers\n", "", ":1: .* not closed"),
        ("END table estimates", "END table other", ":5: .* not closed"),
        ("  % BEGIN table estimates\n", "", ":6: .* has no BEGIN"),
        ("\\end{document}", "% BEGIN numbers\n% END numbers", ":8: .* repeats line 1"),
        ("table estimates", "table", ":5: expected"),
        ("table estimates", "table other", ':8: .* no "% BEGIN table estimates"'),
        ("\\end{document}", "% BEGIN table x\n% END table x", ':8: .* table "x"'),
        ("5\\% ", "5\\% \\result{beta}", ':4: .* number "beta"'),
        ("Café", "\\includegraphics[width=1cm]{figures/gone.pdf}", ':4: .* figure "gone"'),
    ],
)
def test_a_fault_is_reported_with_its_line(old, new, message):
    with pytest.raises(BuildError, match=f"paper.tex{message}"):
        insert(SOURCE.replace(old, new), CONTENT)


def test_a_partial_paper_keeps_nothing_that_was_not_recomputed():
    recorded = insert(SOURCE, CONTENT).replace("Café", r"\includegraphics{figures/profile}")
    partial = insert(recorded, Content(), partial=True)
    for stale in ("25.1", "rows", "includegraphics"):
        assert stale not in partial
    assert "Partial results" in partial


def test_two_notebooks_cannot_define_one_number(tmp_path):
    for name in ("a.json", "b.json"):
        (tmp_path / name).write_text('{"alpha": "1"}')
    with pytest.raises(BuildError, match="also defines alpha"):
        Content.read(tmp_path.iterdir())
