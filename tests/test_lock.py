"""The lock holds what the project needs, no more, and shuts out no Python that is promised."""

import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
LINES = (ROOT / "requirements.lock").read_text().splitlines()
PINS = {
    canonicalize_name(pin.name): next(iter(pin.specifier)).version
    for pin in (Requirement(line) for line in LINES if not line.startswith("#"))
    if pin.marker is None or pin.marker.evaluate()
}


def declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = project["dependencies"], *project["optional-dependencies"].values()
    return [Requirement(text) for group in groups for text in group]


def test_the_lock_pins_whatever_the_project_requires():
    assert not any("+" in version for version in PINS.values())
    for requirement in declared():
        assert PINS[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_lock_pins_nothing_else():
    needed, waiting = set(), declared()
    while waiting:
        requirement = waiting.pop()
        for extra in ("", *requirement.extras):
            if (key := (canonicalize_name(requirement.name), extra)) not in needed:
                needed.add(key)
                further = map(Requirement, metadata.requires(requirement.name) or [])
                waiting += [
                    r for r in further if not r.marker or r.marker.evaluate({"extra": extra})
                ]
    assert PINS.keys() - {name for name, _ in needed} == set()


def test_no_pin_excludes_a_promised_python():
    promised = [f"3.{minor}.{patch}" for minor in range(11, 15) for patch in range(20)]
    for name in PINS:
        allowed = SpecifierSet(metadata.metadata(name).get("Requires-Python", ""))
        assert [version for version in promised if version not in allowed] == [], name
