"""What a manifest says of the checkout, the processor and older builds."""

import shutil
import subprocess
from pathlib import Path

import pytest

from replication import manifest
from replication.front import provenance
from replication.publishing.errors import BuildError
from replication.publishing.steps import commit


def git(*arguments):
    identity = "-c", "user.name=A", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"
    return subprocess.check_output(["git", *identity, *arguments], text=True)


@pytest.mark.skipif(not shutil.which("git"), reason="a source archive can be used without git")
def test_only_a_change_to_the_sources_makes_the_commit_dirty(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rewritten, source = [Path("paper/paper.tex"), Path("data/results/a.csv")], Path("data/raw.csv")
    for path in (*rewritten, source):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    git("init", "--quiet")
    git("add", ".")
    git("commit", "--quiet", "--message=First")
    head = git("rev-parse", "HEAD")[:12]
    for path in (*rewritten, Path("untracked")):
        path.write_text("new")
    assert commit() == head
    source.write_text("new")
    assert commit() == f"{head}-dirty"


def test_a_step_without_cpu_time_is_read_and_gives_no_total(tmp_path):
    (tmp_path / "steps").mkdir()
    (tmp_path / "steps/old.json").write_text('{"seconds": 75.0, "commit": "abc"}')
    (tmp_path / "steps/new.json").write_text('{"seconds": 2, "commit": "def", "cpu_seconds": 3}')
    lines = provenance.section(tmp_path, ["old", "new", "absent"], "full")
    assert {
        "| `old` | unknown | 1 min 15 s | `abc` |",
        "| `new` | 3.0 s | 2.0 s | `def` |",
        "| `absent` | unknown | unknown | `unknown` |",
        "- **CPU time:** unknown",
    } <= set(lines)


def test_the_processor_has_its_numbers_where_linux_gives_them(tmp_path):
    listing = tmp_path / "cpuinfo"
    listing.write_text("processor\t: 0\ncpu family\t: 25\nmodel\t\t: 17\nmodel name\t: AMD EPYC\n")
    assert manifest.processor(listing) == {"name": "AMD EPYC", "family": 25, "model": 17}
    listing.write_text("processor\t: 0\nCPU implementer\t: 0x41\n")
    assert manifest.processor(listing)["family"] is None


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": 2}')
    with pytest.raises(BuildError, match="has format 2"):
        manifest.read(tmp_path / "manifest.json")
