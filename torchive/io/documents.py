"""JSON, XML and YAML, within limits that keep a damaged file from taking all the memory."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.parsers import expat

from torchive._extras import require
from torchive.io._errors import InputError
from torchive.io._text import Line

MAX_DEPTH = 100
MAX_OBJECT_MEGABYTES = 30
MAX_YAML_MEGABYTES, MAX_YAML_VALUES = 1, 100_000
_TOO_DEEP = f"is nested more than {MAX_DEPTH} deep, which is the limit."
_OPENING = re.compile(r"^[^\S\n]*(?:\{|\[\s*(?:\{|\]|\Z|\[[\s\[]{100}))", re.MULTILINE)
_COMMENT = re.compile(r"^[^\S\n]*(?:#|//|```).*", re.MULTILINE)
_GAP = re.compile(r"[\s,\[\]]*")
_DECODER = json.JSONDecoder(strict=False)


def json_start(text: str) -> int | None:
    """Return where JSON objects begin, below any title, if they do."""
    opening = _OPENING.search(text[:10_000])
    return opening.start() if opening else None


def json_objects(path: Path, text: str) -> Iterator[tuple[Line, dict[str, Any]]]:
    """Yield the objects of JSON Lines, of a JSON list, or of either spread over many lines."""
    text = _COMMENT.sub("", text)
    position = json_start(text) or 0
    number, unclosed = 1 + text.count("\n", 0, position), 0
    while True:
        start = _GAP.match(text, position).end()  # type: ignore[union-attr]
        number += text.count("\n", position, start)
        unclosed += text.count("[", position, start) - text.count("]", position, start)
        if unclosed > MAX_DEPTH:
            raise InputError(f"{path} {_TOO_DEEP}")
        if start == len(text):
            break
        line = Line(number, text[start : start + 100].partition("\n")[0])
        value, length = line.parse(path, _json_object, text, start)
        yield line, value
        position = start + length
        number += text.count("\n", start, position)
    if unclosed > 0:
        raise InputError(f"{path} is truncated: its JSON list has no closing bracket.")


def _json_object(text: str, start: int) -> tuple[dict[str, Any], int]:
    if text[start] != "{":
        raise ValueError("expected an object, in { and }.")
    for size in (4000, 100_000, MAX_OBJECT_MEGABYTES * 10**6):  # Short slices are copied faster.
        try:
            value, length = _DECODER.raw_decode(text[start : start + size])
        except RecursionError:
            raise ValueError(f"this {_TOO_DEEP}") from None
        except ValueError as error:
            reason = getattr(error, "msg", "a number is too long")
            at_the_cut = getattr(error, "pos", 0) > size - 20 or reason.startswith("Unterminated")
            if at_the_cut and start + size < len(text):
                continue
            raise ValueError(
                f"this is not valid JSON ({reason}). Use double quotes, and / in paths."
            ) from None
        level = [value]
        for _ in range(MAX_DEPTH):
            inner = (v for item in level for v in (item.values() if type(item) is dict else item))
            if not (level := [v for v in inner if v and type(v) in (dict, list)]):
                return value, length
        raise ValueError(f"this {_TOO_DEEP}")
    raise ValueError(f"this is larger than {MAX_OBJECT_MEGABYTES} MB, the limit for one object.")


def xml_elements(path: Path, text: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the name and the attributes of each element, in order. No entity is expanded.

    Text is yielded like an element called ``#text``, with the attribute ``value``.
    """
    parser, depth = expat.ParserCreate(), 0
    found: list[tuple[str, dict[str, str]]] = []

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise InputError(f"{path} {_TOO_DEEP}")
        found.append((name, attributes))

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    def characters(value: str) -> None:
        if not value.isspace():
            found.append(("#text", {"value": value}))

    def refuse(name: str, *_: object) -> None:
        raise InputError(f"{path} declares the XML entity {name!r}. Entities are never expanded.")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.CharacterDataHandler, parser.EntityDeclHandler = characters, refuse
    parser.buffer_text = True
    text, step = text.lstrip(), 2**20
    try:
        for start in range(0, len(text), step):
            parser.Parse(text[start : start + step], start + step >= len(text))
            yield from found
            found.clear()
    except expat.ExpatError as error:
        raise InputError(f"{path} is damaged or truncated XML: {error}.") from None


def check_yaml(path: Path, extra: str) -> None:
    """Refuse YAML that is past a limit. Syntax errors are left for the loader to report."""
    yaml = require("yaml", extra)
    if path.stat().st_size > MAX_YAML_MEGABYTES * 10**6:
        raise InputError(f"{path} is larger than {MAX_YAML_MEGABYTES} MB, the limit for a config.")
    values = 0
    sizes: dict[str, int] = {}  # how many values each anchor expands to
    unclosed: list[tuple[str, int]] = []
    try:
        for event in yaml.parse(path.read_bytes(), yaml.SafeLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                unclosed.append((event.anchor, values))
                sizes[event.anchor] = MAX_YAML_VALUES  # An alias inside it would never end.
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, before = unclosed.pop()
                sizes[anchor] = values - before
            values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
            if len(unclosed) > MAX_DEPTH:
                raise InputError(f"{path} {_TOO_DEEP}")
            if values > MAX_YAML_VALUES:
                raise InputError(
                    f"{path} has more than {MAX_YAML_VALUES:,} values once its aliases are "
                    "expanded, which is the limit."
                )
    except yaml.YAMLError:
        return
