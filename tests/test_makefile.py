"""The Makefile's dependencies, on toy notebooks in a temporary copy of the project."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANIFEST = ROOT / "tests/replication/manifest-format-1.json"
DECLARATIONS = """
$(call notebook,simulation_run,simulation,$(RAW) slope.txt,simulation.csv other.csv)
$(call notebook,ledger,paper,$(OUT)/simulation.csv,exhibits/slopes.tex exhibits/ledger.json)
$(if $(FULL),$(call notebook,slow,automobile,$(SUPPLIED),exhibits/slow.json))
"""
PARAMETERS = '# %% tags=["parameters"]\noutput = "build/none"\nscale = "none"\n'
NOTEBOOKS = {
    "simulation_run": """scheduler = "none"
# %%
from pathlib import Path
Path(output, "replications").mkdir(exist_ok=True)
Path(output, "replications", "saved").touch()
Path(output, "other.csv").write_text(scheduler)
Path(output, "simulation.csv").write_text(str(float(Path("slope.txt").read_text())))
""",
    "ledger": """# %% [markdown]
# # Which slopes hold?
# %%
import json
from pathlib import Path
from replication.publishing.files import write
from replication.publishing.tables import Table
slope = Path(output, "simulation.csv").read_text()
write(Path(output, "exhibits/slopes.tex"), Table([["Name", "Value"]], [["Slope", slope]]).latex())
write(Path(output, "exhibits/ledger.json"), json.dumps({"slope": slope}))
# %%
from replication.publishing.answers import answer
answer(f"The one of {slope} does.")
""",
    "slow": """# %%
from pathlib import Path
import replication.toy
from replication.publishing.files import write
write(Path(output, "exhibits/slow.json"), '{"slow": "77.7"}')
""",
}
PAPER = r"""\documentclass{article}
% BEGIN numbers
% END numbers
\title{Toy}
\begin{document}
\maketitle
The slope is \result{slope} here, and \result{slow} there.
% BEGIN table slopes
% END table slopes
\end{document}
"""


class Project:
    def __init__(self, root):
        self.root = root

    def __truediv__(self, name):
        return self.root / name

    def make(self, *arguments, succeeds=True, **variables):
        """Run Make with no TeX on the PATH, and return what it printed."""
        environment = {"PATH": str(self / "tools"), "PYTHONPATH": str(self / "lib"), **variables}
        done = subprocess.run(
            ["make", *arguments], cwd=self.root, env=environment, capture_output=True, text=True
        )
        assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
        return done.stdout + done.stderr

    def steps(self, *arguments):
        return set(re.findall(r"(\w+): running", self.make(*arguments)))

    def planned(self, *arguments):
        """The notebooks that Make would run."""
        return set(re.findall(r"analysis/(\w+)\.py", self.make("--dry-run", *arguments)))

    def times(self, *directories):
        files = (path for name in directories for path in (self / name).rglob("*"))
        return {path: path.stat().st_mtime_ns for path in files if path.is_file()}


@pytest.fixture
def project(tmp_path):
    for name in ("lib/replication/publishing", "lib/replication/front", "data/raw"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("__init__", "seeds", "imports", "manifest", "paths", "oldest"):
        shutil.copy(ROOT / f"lib/replication/{name}.py", tmp_path / "lib/replication")
    shutil.copy(ROOT / "requirements.lock", tmp_path)
    for name in ("lib/blpmle", "lib/replication/ledger", "analysis", "paper", "tools", ".venv/bin"):
        (tmp_path / name).mkdir(parents=True)
    for tool in ("make", "test", "find", "mkdir", "touch", "cp", "rm", "echo", "diff"):
        (tmp_path / "tools" / tool).symlink_to(shutil.which(tool))
    makefile, found = re.subn(
        r"(?s)(# ---- Notebooks -+\n).*?(?=# ---- )",
        lambda section: section[1] + DECLARATIONS,
        (ROOT / "Makefile").read_text(),
    )
    assert found == 1
    files = {
        "Makefile": makefile,
        "slope.txt": "1.5",
        "lib/replication/verdict.py": "",
        "lib/replication/front/findings.py": "",
        "lib/replication/ledger/entries.py": "Run = None\n",
        "lib/replication/toy.py": "from replication import inner\n",
        "lib/replication/inner.py": "",
        "paper/paper.tex": PAPER,
        "paper/references.bib": "",
        ".venv/bin/python": f'#!/bin/sh\nexec "{sys.executable}" "$@"\n',
        ".venv/installed": "",
        **{f"analysis/{name}.py": PARAMETERS + text for name, text in NOTEBOOKS.items()},
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    (tmp_path / ".venv/bin/python").chmod(0o755)
    return Project(tmp_path)


def test_a_full_run_and_what_each_change_reruns(project):
    assert "Nothing recorded" in project.make("record", succeeds=False)
    printed = project.make("-j2", "all", "SCHEDULER=toy-cluster")
    assert printed.count("simulation_run: running") == 1
    assert printed.count("No PDF") == 1
    assert (project / "build/full/other.csv").read_text() == "toy-cluster"
    assert r"Slope & 1.5 \\" in (project / "paper/paper.tex").read_text()
    assert "1.5 here, and 77.7 there" in (project / "build/full/paper.html").read_text()
    index = (project / "build/full/index.html").read_text()
    for text in ('"ledger.html">Which slopes hold?', '"slow.html"', '"paper.html"', "torch", "GiB"):
        assert text in index
    assert "The one of 1.5 does." in index
    assert re.search(r"simulation_run</code></td>(\s*<td[^>]*>[\d.]+ s</td>){2}", index)
    manifest = (project / "build/full/manifest.json").read_text()
    steps = json.loads(manifest)["steps"]
    on_cluster = {name: step["on_cluster"] for name, step in steps.items()}
    assert on_cluster == {"simulation_run": True, "ledger": False, "slow": False}
    assert all(step["cpu_seconds"] > 0 and step["wall_seconds"] > 0 for step in steps.values())

    before = project.times("build", "paper")
    project.make("all")
    assert project.times("build", "paper") == before

    project.make("record")
    recorded = sorted(os.listdir(project / "data/results"))
    assert recorded == ["manifest.json", "other.csv", "paper_numbers.csv", "simulation.csv"]
    assert (project / "data/results/manifest.json").read_text() == manifest

    for edited, rerun in {
        "analysis/ledger.py": {"ledger"},
        "slope.txt": {"simulation_run", "ledger"},
        "data/raw/blp_agents.csv": {"simulation_run", "ledger"},
        "lib/replication/publishing/tables.py": {"ledger"},
        "lib/replication/inner.py": {"slow"},
        "lib/replication/publishing/assets/page.css": set(),
        "paper/paper.tex": set(),
    }.items():
        assert project.planned("all", f"--what-if={edited}") == rerun, edited

    (project / "build/full/simulation.csv").write_text("2.5")
    assert "Nothing recorded" in project.make("record", succeeds=False)
    assert (project / "data/results/simulation.csv").read_text() == "1.5"
    assert project.steps("all") == {"ledger", "paper"}
    assert "2.5 here" in (project / "build/full/paper.html").read_text()

    (project / "build/full/other.csv").unlink()
    assert project.steps("-j2", "all") == {"simulation_run", "ledger", "paper"}
    project.make("--question", "build/full/index.html")
    assert '"on_cluster": true' not in (project / "build/full/manifest.json").read_text()

    (project / "lib/replication/verdict.py").write_text("import sys; sys.exit(sys.argv[1] + '!')")
    assert "build/full!" in project.make("all", succeeds=False)


def test_quick_works_on_a_copy_that_keeps_no_recorded_number(project):
    recorded = PAPER.replace("% END numbers", "\\defineresult{slow}{77.7}\n% END numbers")
    (project / "paper/paper.tex").write_text(recorded)
    before = project.times("paper", "data", "analysis")
    assert project.steps("quick") == {"simulation_run", "ledger", "paper"}
    assert project.times("paper", "data", "analysis") == before
    assert not (project / "build/full").exists()
    page = (project / "build/quick/paper.html").read_text()
    assert "Partial results" in page
    assert "(not computed)" in page
    assert "77.7" not in page
    built = project.times("build")
    assert project / "build/quick/manifest.json" in built
    project.make("quick")
    assert project.times("build") == built


def test_reports_render_the_record_and_estimate_nothing(project):
    (project / "data/results").mkdir()
    for name in ("simulation", "other"):
        (project / f"data/results/{name}.csv").write_text("4.5")
    before = project.times("paper", "data")
    assert project.steps("reports") == {"ledger", "slow", "paper"}
    assert project.times("paper", "data") == before
    assert "4.5 here" in (project / "build/record/paper.html").read_text()
    for page in ("index", "ledger", "paper"):
        assert "shows the record" in (project / f"build/record/{page}.html").read_text()
    assert "What made these pages" in (project / "build/record/index.html").read_text()

    (project / "data/results/manifest.json").write_bytes(MANIFEST.read_bytes())
    assert project.steps("reports") == set()
    index = " ".join((project / "build/record/index.html").read_text().split())
    for text in ("0123456789ab", "AMD EPYC (family 25, model 17), 64 cores", "torch 2.4.1"):
        assert text in index
    assert "CPU time:</strong> 61 min 5 s, and a Dask cluster" in index


def test_check_paper_fails_until_the_papers_numbers_are_recorded(project):
    (project / "data/results").mkdir()
    for name in ("simulation", "other"):
        (project / f"data/results/{name}.csv").write_text("4.5")
    project.make("all")
    printed = project.make("check-paper", succeeds=False)
    assert r"< \defineresult{slope}{1.5}" in printed
    assert r"> \defineresult{slope}{4.5}" in printed
    project.make("record")
    project.make("check-paper")


def test_a_failed_step_leaves_its_checkpoints_and_no_target(project):
    (project / "slope.txt").write_text("steep")
    assert "could not convert" in project.make("simulation", succeeds=False)
    left = {path.name for path in project.times("build")}
    assert left == {"raw.verified", "saved"}


def test_changed_raw_data_stop_the_build(project):
    (project / "data/raw/blp_agents.csv").write_text("market_ids\n")
    assert "blp_agents.csv does not match" in project.make("simulation", succeeds=False)
    assert not project.times("build")


def test_an_old_python_is_refused_by_name(project):
    shutil.rmtree(project / ".venv")
    old = project / "tools/python3"
    old.write_text('#!/bin/sh\n[ "$1" = -V ] && echo Python 3.9.6\n')
    old.chmod(0o755)
    printed = project.make("setup", succeeds=False)
    assert "3.11 to 3.14" in printed
    assert "3.9.6" in printed


def test_another_python_than_the_environments_is_refused(project):
    (project / ".venv/bin/pip").touch()
    other = project / "tools/other python"
    other.write_text("#!/bin/sh\necho 3.12.1 in /opt\n")
    other.chmod(0o755)
    printed = project.make("setup", f"PYTHON={other}", succeeds=False)
    assert "is 3.12.1 in /opt. Remove .venv/" in printed
    project.make("setup", f"PYTHON={sys.executable}")
    project.make("clean", f"PYTHON={other}")


def test_the_oldest_environment_takes_its_versions_from_the_declared_bounds(project):
    python = project / ".venv-oldest/bin/python"
    python.parent.mkdir(parents=True)
    python.write_text(f'#!/bin/sh\n[ "$1" = -m ] || exec "{sys.executable}" "$@"\necho "ran $*"\n')
    python.chmod(0o755)
    python.with_name("pip").symlink_to(python)
    declared = '[project]\ndependencies = ["numpy{}"]\noptional-dependencies.test = ["pytest"]\n'
    (project / "pyproject.toml").write_text(declared.format(""))
    assert '"numpy" as NAME>=VERSION' in project.make("test-oldest", succeeds=False)
    (project / "pyproject.toml").write_text(declared.format(">=1.26"))
    assert re.findall(r"ran -m (\w+)", project.make("test-oldest")) == ["pip", "pytest"]
    assert (project / ".venv-oldest/requirements.txt").read_text() == "numpy==1.26\npytest\n"
    assert re.findall(r"ran -m (\w+)", project.make("test-oldest")) == ["pytest"]


def test_torch_alone_is_installed_first_from_an_index_that_is_given(project):
    (project / ".venv/bin/python").write_text('#!/bin/sh\necho "ran $*"\n')
    (project / ".venv/bin/pip").symlink_to("python")

    def installs(*arguments):
        (project / ".venv/installed").unlink()
        return re.findall(r"^ran -m pip install (.*)", project.make("setup", *arguments), re.M)

    usual = installs()
    assert "--index-url" not in " ".join(usual)
    first, *rest = installs("TORCH_INDEX=file:///cpu")
    assert first.endswith("--no-deps --index-url file:///cpu --constraint requirements.lock torch")
    assert rest == usual


def test_a_scheduler_is_taken_from_the_command_line_alone(project):
    assert "'scheduler='" in project.make("--dry-run", "all", SCHEDULER="stray")
    assert "'scheduler=meant'" in project.make("--dry-run", "all", "SCHEDULER=meant")


@pytest.fixture
def jobs(project):
    """A function that runs Make as if on three cores, and gives the -j that notebooks run under."""
    scripts = {
        "tools/nproc": 'echo "${OMP_NUM_THREADS:-3}"',
        ".venv/bin/python": 'case "$2" in *.notebooks) echo "flags: $MFLAGS";; esac',
    }
    for name, script in scripts.items():
        (project / name).write_text(f"#!/bin/sh\n{script}\n")
        (project / name).chmod(0o755)

    def run(*arguments, **variables):
        printed = project.make(*arguments, **variables)
        (option,) = set(re.findall(r"^flags:.* (-j\d*)(?: |$)", printed, re.MULTILINE))
        return option

    return run


def make_version():
    printed = subprocess.check_output(["make", "--version"], text=True)
    return tuple(map(int, re.search(r"(\d+)\.(\d+)", printed).groups()))


@pytest.mark.skipif(make_version() < (4, 2), reason="an older Make does not show its job count")
@pytest.mark.parametrize("target", ["all", "quick", "simulation"])
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ([], "-j3"),
        (["SCHEDULER=tcp://dask-jobs:8786"], "-j3"),
        (["NOTE=not -j1 or -n"], "-j3"),
        (["--include-dir=my-jobs"], "-j3"),
        (["--output-sync=line"], "-j3"),
        (["-j1"], "-j1"),
        (["-kj2", "SCHEDULER=tcp://dask-jobs:8786"], "-j2"),
        (["--jobs"], "-j"),
    ],
)
def test_only_the_jobs_option_changes_the_number_of_jobs(jobs, target, arguments, expected):
    assert jobs(target, *arguments) == expected


@pytest.mark.skipif(make_version() < (4, 2), reason="an older Make does not show its job count")
def test_a_limit_on_threads_is_not_taken_for_the_number_of_cores(jobs):
    assert jobs("all", OMP_NUM_THREADS="1") == "-j3"


@pytest.mark.skipif(not shutil.which("ps"), reason="the Makefile asks ps for the command line")
@pytest.mark.parametrize("target", ["all", "quick"])
@pytest.mark.parametrize(
    ("arguments", "flags", "passed_on"),
    [
        ("-j1", "", "-j1"),
        ("-k -j 1", "-k", "-j1"),
        ("-kj1", "-k", "-j1"),
        ("--jobs=1", "", "-j1"),
        ("--jobs 1", "", "-j1"),
        ("-kj12", "--jobserver-fds=3,4 -kj", ""),
        ("SCHEDULER=tcp://dask-j1", "", "-j3"),
    ],
)
def test_the_jobs_are_passed_on_by_make_3_81(project, jobs, target, arguments, flags, passed_on):
    """Imitates that version by its number, and by the flags that it shows for these arguments."""
    (project / "tools/ps").symlink_to(shutil.which("ps"))
    imitation = "MAKE_VERSION=3.81", f"MFLAGS={flags}", "MAKE=echo inner make"
    printed = project.make(target, *arguments.split(), *imitation)
    assert re.search(r"inner make ?(-j\d*|)", printed)[1] == passed_on


def test_supplying_the_optional_input_reruns_its_notebook_once(project):
    given = project / "old instruments.parquet"
    option = f"CG_INSTRUMENTS={given}"
    assert "is not a file" in project.make("automobile", option, succeeds=False)
    assert project.steps("automobile") == {"slow"}
    given.touch()
    os.utime(given, (0, 0))
    assert project.steps("automobile", option) == {"slow"}
    assert project.planned("automobile", option) == project.planned("automobile") == set()


def test_help_is_the_default_and_lists_every_target(project):
    listed = set(re.findall(r"make ([\w-]+)", project.make()))
    assert "test-oldest" in listed
    assert listed >= {"all", "quick", "test", "setup", "paper", "pdf", "record", "reports", "clean"}
