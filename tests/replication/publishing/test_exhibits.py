"""Formatted numbers, tables, figures and result files."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from replication.publishing.exhibits import Exhibits
from replication.publishing.files import write, write_csv
from replication.publishing.formats import math, number, percent, to_latex
from replication.publishing.tables import Section, Span, Table

TABLE = Table(
    header=[["", Span("R&D", 2)], ["Name", "MLE", "GMM"]],
    body=[Section("Demand"), [math(r"\alpha"), "−1", "<2"], Section(), ["a_b", math("x"), "5%"]],
    notes="Errors in brackets.",
)


def test_numbers_are_formatted_for_print():
    values = [-1234.5, -0.004, float("nan"), float("-inf")]
    assert [number(value) for value in values] == ["−1,234.50", "0.00", "–", "−∞"]
    assert percent(0.953, 1) == "95.3%"
    assert to_latex("−1,234 σ[x]") == r"\ensuremath{-}1{,}234 \ensuremath{\sigma}{[}x{]}"


def test_a_table_as_latex():
    assert TABLE.latex().splitlines()[:11] == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r" & \multicolumn{2}{c}{R\&D} \\ \cmidrule(lr){2-3}",
        r"Name & MLE & GMM \\",
        r"\midrule",
        r"\multicolumn{3}{l}{\emph{Demand}} \\",
        r"$\alpha$ & \ensuremath{-}1 & <2 \\",
        r"\midrule",
        r"a\_b & $x$ & 5\% \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def test_a_table_as_html():
    page = TABLE._repr_html_()
    for text in ('colspan="2"', "R&amp;D", "&lt;2", "<mi>α</mi>", "<mi>x</mi>", "in brackets"):
        assert text in page
    assert page.count("<tbody>") == 2


def test_a_malformed_row_is_refused():
    with pytest.raises(ValueError, match="fills 1 of 2 columns"):
        Table([["a", "b"]], [["c"]])
    with pytest.raises(TypeError, match="format the numbers"):
        Table([["a"]], [[1.0]])


def test_numbers_accumulate_and_must_be_formatted(tmp_path):
    exhibits = Exhibits(tmp_path, "toy")
    exhibits.numbers({"b": "5%"})
    exhibits.numbers({"a": math("x_1")})
    assert json.loads((tmp_path / "exhibits/toy.json").read_text()) == {"a": "$x_1$", "b": r"5\%"}
    with pytest.raises(TypeError, match="must be text"):
        exhibits.numbers({"c": 0.1})
    with pytest.raises(ValueError, match="a name takes only"):
        exhibits.numbers({"sigma[x]": "1"})


def test_figures_have_the_same_bytes_in_another_process_on_another_day(tmp_path):
    code = """
import sys
import matplotlib.pyplot as plt
from replication.publishing.exhibits import Exhibits
exhibits = Exhibits(sys.argv[1], "toy")
figure, axes = plt.subplots()
axes.plot([0, 1], [-1, 2], "o-")
axes.set_xlabel(r"Price, $\\alpha$")
exhibits.figure("line", figure)
"""
    for run in ("1", "2"):
        settings = {"PYTHONHASHSEED": run, "SOURCE_DATE_EPOCH": run * 9, "MPLBACKEND": "agg"}
        command = [sys.executable, "-c", code, tmp_path / run]
        subprocess.run(command, env={**os.environ, **settings}, check=True)
    for name in ("exhibits/line.pdf", "exhibits/line.png"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()


def test_a_result_file_keeps_a_named_index_and_drops_rounding_noise(tmp_path):
    frame = pd.DataFrame({"name": ["a", "b"], "value": [0.1 + 0.2, float("nan")]})
    for layout in (frame, frame.set_index("name")):
        write_csv(layout, tmp_path / "result.csv")
        assert (tmp_path / "result.csv").read_bytes() == b"name,value\na,0.3\nb,\n"


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_disk(path, data):
        path.write_text("ne")
        raise OSError("No space left on device")

    write(tmp_path / "file", "old")
    monkeypatch.setattr(Path, "write_bytes", fill_disk)
    with pytest.raises(OSError, match="No space"):
        write(tmp_path / "file", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
