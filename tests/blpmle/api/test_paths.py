"""A path that cannot be used is an `InputError`, and leaves every file as it was."""

import errno
import os
from pathlib import Path

import pytest

import blpmle
from blpmle import InputError
from blpmle.cli import main

BAD_PATHS = {
    "a long name": "n" * 300,
    "a long folder": "n" * 300 + "/fit",
    "a null character": "a\0b",
    "under a file": "old/fit",
    "a loop of links": "loop",
    "an unknown user": "~no-such-user/fit",
    "a folder": ".",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory. The test must leave it as it was."""
    monkeypatch.chdir(tmp_path)
    Path("old").write_text("old")
    Path("loop").symlink_to("loop")
    yield tmp_path
    assert sorted(os.listdir()) == ["loop", "old"]
    assert Path("old").read_text() == "old"


@pytest.mark.parametrize("path", BAD_PATHS.values(), ids=BAD_PATHS)
def test_python_names_the_cause(mle, folder, path):
    for write in (mle.save, mle.to_latex):
        with pytest.raises(InputError, match="cannot be written"):
            write(path)
    with pytest.raises(InputError, match="cannot be opened"):
        blpmle.load(path)
    with pytest.raises(InputError, match=r"cannot be opened|does not exist"):
        blpmle.Model(path, "prices")


@pytest.mark.parametrize("path", BAD_PATHS.values(), ids=BAD_PATHS)
def test_the_command_line_names_the_cause(folder, path, capsys):
    assert main(["fit", "old", "--demand=prices", "--cost=w", f"--save={path}"]) == 2
    assert "cannot be written" in capsys.readouterr().err
    assert main(["fit", path, "--demand=prices", "--cost=w", "--save=old"]) == 2
    assert "The products file" in capsys.readouterr().err
    assert main(["merger", path, "1", "2"]) == 2
    assert "cannot be opened" in capsys.readouterr().err


@pytest.mark.parametrize("path", ["n" * 300, "a\0b", "old/demo"], ids=["long", "null", "file"])
def test_the_example_names_the_cause(folder, path, capsys):
    assert main(["example", path]) == 2
    assert "cannot be written" in capsys.readouterr().err


def test_someone_elses_folder(mle, folder, monkeypatch):
    """The refusal is simulated, since permissions do not bind a superuser."""

    def refuse(*arguments, **options):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as forbidden:
        for method in ("stat", "open", "unlink"):
            forbidden.setattr(Path, method, refuse)
        with pytest.raises(InputError, match="old cannot be written: Permission denied"):
            mle.save("old")


@pytest.mark.parametrize("path", [None, 3])
def test_what_is_no_path_is_refused(mle, path):
    for use in (mle.save, blpmle.load):
        with pytest.raises(InputError, match="named by text or a Path"):
            use(path)
