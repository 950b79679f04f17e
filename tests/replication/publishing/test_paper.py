"""The paper as HTML and as PDF, from a source that uses each supported construct."""

import re
import shutil

import matplotlib.pyplot as plt
import pytest

from replication.publishing import paper, pdf
from replication.publishing.errors import BuildError
from replication.publishing.exhibits import Exhibits
from replication.publishing.formats import math, number
from replication.publishing.tables import Section, Span, Table

SOURCE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage{lmodern,amsmath,amsthm,booktabs,graphicx,natbib}
\newtheorem{proposition}{Proposition}
% BEGIN numbers
% END numbers
\title{Toy}\author{Nobody}\date{}
\begin{document}
\maketitle
\begin{abstract}We find \result{mle.slope_1}.\end{abstract}
\section{Model}\label{sec:model}
As in \citet{toy}, it is \result{mle.slope_1} here, or $\alpha = \result{mle.slope_1}$.
\begin{equation}\label{eq:one} s_j = \frac{e^{\delta_j}}{1 + \sum_k e^{\delta_k}} \end{equation}
\begin{align}
  A &= \begin{pmatrix} a \\ b \end{pmatrix} \label{eq:two} \\
  B + C &= 1 \nonumber \\
  D &= \log\lvert J \rvert \label{eq:three}
\end{align}
\begin{proposition}\label{prop:true} It holds. \end{proposition}
\begin{proof} Plainly. \end{proof}
See \eqref{eq:one}, \eqref{eq:three}, Section \ref{sec:model}, Appendix \ref{sec:more},
Proposition \ref{prop:true}, Tables \ref{tab:short} and \ref{tab:long}, Figure \ref{fig:line}.
\begin{table}[h]\centering
\caption{Estimates}\label{tab:short}
% BEGIN table short
% END table short
\end{table}
\begin{figure}[h]\centering
\includegraphics[width=\linewidth]{figures/line}
\caption{A line}\label{fig:line}
\end{figure}
\bibliographystyle{plainnat}
\bibliography{references}
\appendix
\section{More}\label{sec:more}
\begin{table}\caption{Everything}\label{tab:long}
% BEGIN table long
% END table long
\end{table}
\end{document}
"""
REFERENCES = "See (1), (3), Section 1, Appendix A, Proposition 1, Tables 1 and 2, Figure 1."

needs_tex = pytest.mark.skipif(not shutil.which("latexmk"), reason="needs latexmk")


@pytest.fixture(scope="module")
def exhibits(tmp_path_factory):
    made = Exhibits(tmp_path_factory.mktemp("run"), "toy")
    table = Table(
        [["", Span("MLE", 2)], ["Name", "Ours", "Printed"]],
        [Section("Demand"), [math(r"\alpha"), "−1.5", "σ[x]"], Section("Cost"), ["[a]", "5%", ""]],
        notes="A note.",
    )
    made.table("short", table)
    made.table("long", table)
    made.numbers({"mle.slope_1": number(-1234.5)})
    figure, axes = plt.subplots(figsize=(6.5, 1.5))
    axes.plot([[0, 1, 2], [1, 3, 2]])
    made.figure("line", figure)
    return sorted(made.directory.iterdir())


@pytest.fixture
def no_tex(monkeypatch):
    monkeypatch.setattr(pdf, "has_tex", lambda: False)


def build(root, exhibits, source=SOURCE):
    """Write a paper under `root`, and build it as a full run would."""
    (root / "paper").mkdir(parents=True)
    (root / "paper/paper.tex").write_text(source)
    (root / "paper/references.bib").write_text("@misc{toy, author={Ann Toy}, title={T}, year=2020}")
    paper.build(root / "paper", root / "build", exhibits, partial=False)


def text_of(page):
    """Return what a reader sees of an HTML file, without its tags and hidden LaTeX."""
    body = page.read_text().split("<body>")[1]
    return " ".join(re.sub(r"(?s)<annotation.*?</annotation>|<[^>]*>", "", body).split())


@pytest.mark.usefixtures("no_tex")
def test_the_html_paper_is_numbered_and_self_contained(tmp_path, exhibits):
    build(tmp_path, exhibits)
    text = text_of(tmp_path / "build/paper.html")
    assert REFERENCES in text
    assert "Toy (2020), it is −1,234.50 here, or α=−1,234.50." in text
    for part in ("Table 1: Estimates", "Table 2: Everything", "Figure 1: A line", "A note."):
        assert part in text
    assert text.index("Toy, Ann") < text.index("A More")
    assert text.count("Printed") == 2
    assert not re.search(r"\\|\(lr\)|2-3|MIDRULE", text)
    page = (tmp_path / "build/paper.html").read_text()
    assert len(re.findall(r"(?s)<thead>.*?MLE.*?Printed</th>", page)) == 2
    assert page.count("<tbody>") == 4
    assert 'src="data:image/png' in page
    assert set(re.findall(r'href="#([^"]+)"', page)) <= set(re.findall(r'id="([^"]+)"', page))


@pytest.mark.usefixtures("no_tex")
def test_later_runs_leave_the_sources_untouched(tmp_path, exhibits):
    build(tmp_path, exhibits)
    times = {path: path.stat().st_mtime_ns for path in (tmp_path / "paper").rglob("*")}
    paper.build(tmp_path / "paper", tmp_path / "build", exhibits, partial=False)
    paper.build(tmp_path / "paper", tmp_path / "quick", [], partial=True)
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / "paper").rglob("*")} == times
    text = text_of(tmp_path / "quick/paper.html")
    assert REFERENCES in text
    assert text.count("Not computed") == 3
    assert "234" not in text


@pytest.mark.usefixtures("no_tex")
@pytest.mark.parametrize("fault", [r"\ref{nowhere}", r"\citet{nowhere}", r"$\nowhere$"])
def test_the_html_paper_refuses_what_it_cannot_show(tmp_path, exhibits, fault):
    with pytest.raises(BuildError, match="nowhere"):
        build(tmp_path, exhibits, SOURCE.replace("Plainly.", fault))
    assert not (tmp_path / "build/paper.html").exists()


@needs_tex
def test_the_pdf_is_reproducible_and_replaced_only_when_its_sources_change(tmp_path, exhibits):
    for checkout in ("here", "there"):
        build(tmp_path / checkout, exhibits)
    sources = tmp_path / "here/paper"
    scratch = tmp_path / "here/build/tex"
    committed = sources / "paper.pdf"
    assert committed.read_bytes() == (tmp_path / "there/paper/paper.pdf").read_bytes()
    assert not pdf.FAULT.search((scratch / "paper.log").read_text(errors="replace"))
    assert not list(sources.glob("*.aux"))

    committed.write_bytes(b"from another TeX")
    pdf.publish(sources, scratch)
    assert committed.read_bytes() == b"from another TeX"
    (sources / "references.bib").write_text("")
    pdf.publish(sources, scratch)
    assert committed.read_bytes().startswith(b"%PDF")


@needs_tex
def test_faults_in_the_pdf_are_found(tmp_path):
    body = r"\ref{a} \cite{b} \par\rule{2\linewidth}{1pt}"
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source)
    faults = pdf.typeset(tmp_path, tmp_path / "tex")
    assert [fault.split()[0] for fault in faults] == ["Reference", "Citation", "Overfull"]
