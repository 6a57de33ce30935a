"""The configuration file, which has all that an operator sets. It is YAML or JSON, and its errors name a line."""

from __future__ import annotations

import codecs
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date
from difflib import get_close_matches
from typing import Annotated, Any, Literal, TypeVar, cast

import yaml
from pydantic import (
    AfterValidator,
    AwareDatetime,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
)

from cellcache import Demand, InputError, Network, read_demand, read_network
from cellcache._errors import counted, shortened
from cellcache._files.demand.readers import own_demand
from cellcache._model.keys import KeyRules
from cellcache._model.selection import prefix_of
from cellcache._model.slices import object_of
from cellcache_coordinator._operations.rules import MAX_BANNED_PREFIXES, MAX_RULES
from cellcache_services._invalid import place_of
from cellcache_services._wire.hosts import Host, HostList, Rule, Strict
from cellcache_services._wire.jobs import Pin
from cellcache_services._wire.messages import Item
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import KeysRequest

_Loader, _Dumper = getattr(yaml, "CSafeLoader", yaml.SafeLoader), getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_MOST_ERRORS = 5
_PLAIN_WORDS = {
    "missing": "this is missing",
    "tuple_type": "this should be a list",
    "too_short": "this should not be empty",
    "string_type": "this should be text; put it in quotes",
    **dict.fromkeys(("model_type", "dict_type"), "this should be fields with values, as in `name: value`"),
}
_Read = TypeVar("_Read")
_Ids = Annotated[tuple[Annotated[Item, AfterValidator(object_of)], ...], Field(max_length=MAX_RULES)]


def _seconds_since_1970(value: object) -> object:
    return TypeAdapter(AwareDatetime).validate_python(value).timestamp() if isinstance(value, str | date) else value


_Moment = Annotated[float | None, BeforeValidator(_seconds_since_1970)]


class FilePin(Pin):
    """A pin that is limited to some stations or to a period of time."""

    model_config = ConfigDict(extra="forbid")

    job: str = ""
    items: _Ids
    start: _Moment = None
    end: _Moment = None


class FileRules(Strict):
    """The pins, bans and drains."""

    pinned: _Ids = ()
    pins: tuple[FilePin, ...] = Field((), max_length=MAX_RULES)
    banned: _Ids = ()
    banned_prefixes: tuple[Annotated[Item, AfterValidator(prefix_of)], ...] = Field((), max_length=MAX_BANNED_PREFIXES)
    drained: _Ids = ()


class FilePlan(Strict):
    """A plan that was applied."""

    placement: dict[str, tuple[str, ...]]
    move_price: float = Field(0, ge=0)


def _inline(read: Callable[[bytes, Callable[[str], None]], _Read]) -> BeforeValidator:
    """Return a validator for a section that is either fields or the text of a file."""

    def validate(value: object, info: ValidationInfo) -> _Read | None:
        text = value if isinstance(value, str) else json.dumps(value, default=str)
        return None if value is None else read(text.encode(), cast("Callable[[str], None]", info.context))

    return BeforeValidator(validate)


def _valid_keys(keys: KeysRequest) -> KeysRequest:
    KeyRules(**dict(keys))
    return keys


class Configuration(Strict):
    """The sections of a file. One that is left out stays as it is."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    format: Literal[1] = 1
    hosts: HostList = ()
    policy: Policy = Policy()
    keys: Annotated[KeysRequest, AfterValidator(_valid_keys)] = KeysRequest()
    rules: FileRules = FileRules()
    network: Annotated[Network | None, _inline(lambda data, warn: read_network(data, on_warning=warn))] = None
    demand: Annotated[
        Demand | None, _inline(lambda data, warn: own_demand(data) or read_demand(data, on_warning=warn))
    ] = None
    plan: Annotated[FilePlan | None, _inline(lambda data, warn: json.loads(data))] = None

    def has(self, section: str) -> bool:
        return section in self.model_fields_set


_FIELDS = {
    name for model in (Configuration, Host, Rule, Policy, KeysRequest, FileRules, Pin) for name in model.model_fields
}


def read_configuration(data: bytes, on_warning: Callable[[str], None]) -> Configuration:
    """Parse and check a file. Raise InputError with the line and the cause of each of its first errors."""
    text = _decoded(data)
    if not isinstance(fields := _parsed(text), dict) or not fields.keys() - {"format"}:
        raise InputError("line 1: it has no section, such as `hosts:` or `policy:`")
    try:
        return Configuration.model_validate(fields, context=on_warning)
    except ValidationError as invalid:
        # A list also counts as too short once its only entry is refused.
        errors = [each for each in invalid.errors() if each["type"] != "too_short" or not each["input"]]
    root = None
    with suppress(yaml.YAMLError):  # JSON is nearly always YAML too
        root = yaml.compose(text.replace("\t", " "), _Loader)
    found = sorted({(_line_of(root, place_of(error)), _worded(error)) for error in errors})
    more = [f"and {counted(len(found) - _MOST_ERRORS, 'more error')}"] * (len(found) > _MOST_ERRORS)
    raise InputError("; ".join([*(f"line {line}: {cause}" for line, cause in found[:_MOST_ERRORS]), *more]))


def _decoded(data: bytes) -> str:
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line}: it is not UTF-8 text; save the file in that encoding") from None


def _parsed(text: str) -> object:
    with suppress(ValueError, RecursionError):
        return json.loads(text, object_pairs_hook=_without_repeats)
    try:
        loader = _Loader(text)
        if (root := loader.get_single_node()) is None:
            return None
        _check_repeats(root)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        mark, begun = error.problem_mark, error.context_mark
        shown = "".join(text.split("\n")[mark.line : mark.line + 1])
        hint = "; indent with spaces, not tabs" if "\t" in shown[: mark.column + 1] else ""
        context = f", {error.context} that begins in line {begun.line + 1}" if begun and begun.line != mark.line else ""
        raise InputError(f"line {mark.line + 1}: this is not YAML or JSON: {error.problem}{context}{hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        raise InputError(f"line {line}: it has a control character") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"a date or a number is not valid: {error}") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError  # the reader of YAML finds the line
    return fields


def _check_repeats(root: Any) -> None:
    """Refuse a field that is given twice, of which YAML would silently keep the last."""
    waiting, seen = [root], set()
    while waiting:
        if id(node := waiting.pop()) not in seen:
            seen.add(id(node))
            waiting += _children(node)


def _children(node: Any) -> Iterator[Any]:
    if isinstance(node, yaml.SequenceNode):
        yield from node.value
    elif isinstance(node, yaml.MappingNode):
        names = set()
        for key, value in node.value:
            if (name := str(key.value)) in names:
                raise InputError(f"line {key.start_mark.line + 1}: {shortened(repr(name))} is given twice")
            names.add(name)
            yield value


def _line_of(node: Any, place: Sequence[str | int]) -> int:
    """Return the line of the innermost part of `place` that the file has."""
    line = node.start_mark.line if node else 0
    for step in place:
        inner = {}
        if isinstance(node, yaml.MappingNode):
            inner = {str(key.value): (key, value) for key, value in node.value}
        elif isinstance(node, yaml.SequenceNode):
            inner = {str(position): (value, value) for position, value in enumerate(node.value)}
        if str(step) not in inner:
            break
        start, node = inner[str(step)]
        line = start.start_mark.line
    return int(line) + 1


def _worded(error: Mapping[str, Any]) -> str:
    names = [shortened(step) for step in place_of(error) if isinstance(step, str) and step != "[key]"]
    if error["type"] == "extra_forbidden":
        near = get_close_matches(names[-1], _FIELDS - {names[-1]}, 1)
        return f"there is no field {names[-1]!r} here" + (f"; did you mean {near[0]!r}?" if near else "")
    cause = _PLAIN_WORDS.get(error["type"]) or error["msg"].removeprefix("Value error, ")
    return ": ".join([*names[-1:], cause[:1].lower() + cause[1:]])


def written(sections: Mapping[str, object], large: Mapping[str, str | None], as_json: bool) -> str:
    """Return a file's text. The `large` sections are JSON, which YAML holds as blocks of text, for speed."""
    if as_json:
        rest = "".join(f',\n"{name}": {(text or "null").strip()}' for name, text in large.items())
        return f"{json.dumps(sections, indent=2)[:-2]}{rest}\n}}\n"
    head: str = yaml.dump(
        json.loads(json.dumps(sections)), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=120
    )
    return head + "".join(
        f"{name}: |\n  {_one_line(text)}\n" if text else f"{name}: null\n" for name, text in large.items()
    )


def _one_line(text: str) -> str:
    """Return JSON as one line with only characters that YAML leaves alone."""
    text = text.strip()
    return text if text.isascii() and text.isprintable() else json.dumps(json.loads(text))
