"""Warnings as JSON, with their codes and the arguments that they mention, and back."""

import json
from collections.abc import Iterable
from typing import Any

from blpmle.arguments import Call, Variable
from blpmle.errors import Argument, Notice
from blpmle.storage.fields import Header


def describe(warnings: Iterable[str]) -> list[Header]:
    """An entry for each warning. Text that is not a `Notice` gets the code of `without_code`."""
    entries = []
    for warning in warnings:
        notice = warning if isinstance(warning, Notice) else without_code(warning)
        mentions = [_described(mention) for mention in notice.mentions]
        entries.append({"code": notice.code, "text": str(notice), "mentions": mentions})
    return entries


def rebuild(entries: Iterable[Header]) -> list[Notice]:
    """The warnings that `describe` was given."""
    return [
        Notice(entry["code"], entry["text"], [_rebuilt(mention) for mention in entry["mentions"]])
        for entry in entries
    ]


def without_code(text: str) -> Notice:
    """A warning that was saved as bare text, as all are in formats 1 to 5."""
    return Notice("saved-without-code", text)


def _described(item: Any) -> Header:
    """A mention, or the value of an argument, under a key that says which kind it is."""
    if isinstance(item, Call):
        return {"call": item.name, "arguments": [_described(each) for each in item.value]}
    if isinstance(item, Argument):
        return {"argument": item.name, "value": _described(item.value)}
    try:
        return {"literal": json.loads(json.dumps(item, allow_nan=False))}
    except (TypeError, ValueError):  # a `Variable`, or another value that JSON has no type for
        return {"variable": repr(item)}


def _rebuilt(entry: Header) -> Any:
    if "call" in entry:
        return Call(entry["call"], [_rebuilt(each) for each in entry["arguments"]])
    if "argument" in entry:
        return Argument(entry["argument"], _rebuilt(entry["value"]))
    if "variable" in entry:
        return Variable(entry["variable"])
    return entry["literal"]
