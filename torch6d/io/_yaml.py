"""The one way in for YAML: version 1.2, no tags that build objects, and bounded in size."""

import difflib
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from ruamel.yaml import YAML, YAMLError, events

from torch6d._limits import MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from torch6d.io._text import FileError, PathLike, read_text


class Section(BaseModel):
    """A part of a YAML file, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True, frozen=True)


_Model = TypeVar("_Model", bound=Section)


def _parser() -> YAML:
    return YAML(typ="safe", pure=True)


def _check_extent(path: PathLike, text: str) -> None:
    """Count values from the event stream, before anything is built."""
    total = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in _parser().parse(text):
        line = event.start_mark.line + 1
        if isinstance(event, events.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise FileError(path, f"the alias *{event.anchor} refers to itself", line)
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, events.CollectionStartEvent):
            opened.append((event.anchor, total))
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        total += 1
        if len(opened) > MAX_YAML_DEPTH:
            raise FileError(path, f"is nested deeper than the limit of {MAX_YAML_DEPTH}", line)
        if total > MAX_YAML_VALUES:
            raise FileError(path, f"expands to more than the limit of {MAX_YAML_VALUES:,} values", line)


def read_yaml(path: PathLike) -> tuple[dict[Any, Any], str]:
    """The top-level mapping, and the text that it came from."""
    text, _ = read_text(path, MAX_YAML_BYTES)
    try:
        _check_extent(path, text)
        data = _parser().load(text)
    except FileError:
        raise
    # ruamel lets the errors of int(), date() and hash() through, for values like 0x or 2025-13-01.
    except (YAMLError, ValueError, TypeError, LookupError, AssertionError, AttributeError) as error:
        mark = getattr(error, "problem_mark", None)
        reason = getattr(error, "problem", None) or str(error)
        raise FileError(path, f"is not valid YAML: {reason}", mark and mark.line + 1) from None
    if not isinstance(data, dict):
        raise FileError(path, "must hold keys with values, like 'key: value'", 1)
    return data, text


def _line_of(text: str, location: tuple[Any, ...]) -> int:
    node = _parser().compose(text)
    line = 0
    for part in location:
        if node is None or not isinstance(node.value, list):
            break
        if node.id == "sequence":
            children = {index: (child, child) for index, child in enumerate(node.value)}
        else:
            children = {str(key.value): (key, child) for key, child in node.value}  # type: ignore[misc]
        if part in children:
            line, node = children[part][0].start_mark.line, children[part][1]
    return line + 1


def _known_keys(model: type[Section]) -> set[str]:
    schema = model.model_json_schema()
    return {key for part in (schema, *schema.get("$defs", {}).values()) for key in part.get("properties", ())}


def load_yaml(path: PathLike, model: type[_Model]) -> _Model:
    data, text = read_yaml(path)
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        key = ".".join(map(str, error["loc"]))
        if error["type"] == "extra_forbidden":
            close = difflib.get_close_matches(
                str(error["loc"][-1]).lower(), _known_keys(model) - {error["loc"][-1]}, 1
            )
            reason = f"unknown key {key!r}" + (f"; did you mean {close[0]!r}?" if close else "")
        else:
            found = f", got {error['input']!r:.60}" if not isinstance(error["input"], dict) else ""
            reason = f"{key}: {error['msg'].removeprefix('Value error, ')}{found}"
        raise FileError(path, reason, _line_of(text, error["loc"])) from None
