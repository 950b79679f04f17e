"""The fields of a dataclass that a saved fit keeps as JSON."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

# The content of `fit.json`, or some of its entries.
Header = dict[str, Any]


@dataclass(frozen=True)
class JsonFields:
    """Saves every field of a dataclass as JSON, except those that other code saves.

    A field that is added to the class is therefore saved with no change here, and takes its default
    when an older file is read. A field that is renamed must be listed in `stored_as`. Otherwise
    every older file, including those of the tests, is refused for having an unknown key.

    Attributes:
        kind: the dataclass.
        excluded: the fields that are saved in another way, or not at all.
        stored_as: the key in the file of each field whose name differs from its key.
    """

    kind: type
    excluded: Collection[str] = ()
    stored_as: Mapping[str, str] = field(default_factory=dict)

    @property
    def names(self) -> dict[str, str]:
        """The name of each field, by its key in the file."""
        return {
            self.stored_as.get(each.name, each.name): each.name
            for each in fields(self.kind)
            if each.name not in self.excluded
        }

    def describe(self, instance: object) -> Header:
        """The values of an instance's fields, by key."""
        return {key: getattr(instance, name) for key, name in self.names.items()}

    def arguments(self, saved: Header) -> dict[str, Any]:
        """What `describe` returned, as keyword arguments of the class."""
        names = self.names
        unknown = sorted(saved.keys() - names.keys())
        if unknown:
            raise ValueError(f"it has the unknown entry {unknown[0]!r}")
        return {names[key]: value for key, value in saved.items()}
