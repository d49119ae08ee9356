"""Reading a user's YAML file, with values as the command line reads them.

YAML's own rules make 8 of 010, 90 of 1:30, and false of the word no. Here those stay text, for whatever reads the key.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import yaml

from sweep import limits
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.tables.text import decode, read_bytes

_MAX_BYTES = 2_000_000

_DIGITS = r"(?:0|[1-9](?:_?\d)*)"
_INTEGER = re.compile(rf"[+-]?{_DIGITS}", re.ASCII)
NUMBER = re.compile(rf"[+-]?(?:{_DIGITS}?\.\d(?:_?\d)*|{_DIGITS}\.?)(?:[eE][+-]?\d(?:_?\d)*)?", re.ASCII)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_TEXT_KEYS = re.compile(
    r"(output|model|name|description|cluster|sample\.(table|sheet|ignore|where|series)|figures\.[^.]+\.(title|label)"
    r"|params\.[^.]+\.(table|time|time_format|column|sheet|where)"
    r"|(fit|observe\.log_likelihood)\.(data|time|time_format|seasons|series|columns|inputs|variable|value|sheet|where|decimal))(\..*)?"
)


def is_text_key(key: str) -> bool:
    """Whether what lies under a dotted key is text, such as an account or a column's name."""
    return bool(_TEXT_KEYS.fullmatch(key))


def parse_scalar(text: str, as_text: bool = False) -> str | float | bool | None:
    """Parse an unquoted value. With `as_text`, it is a number only if that would be written the same way again."""
    if not NUMBER.fullmatch(text) or len(text) > 400:
        return _WORDS.get(text.lower(), text)
    number = int(text) if _INTEGER.fullmatch(text) else float(text)
    return text if as_text and str(number) != text else number


class _Loader(getattr(yaml, "CBaseLoader", yaml.BaseLoader)):  # type: ignore[misc]
    """A YAML loader that tags an unquoted value as plain, and infers no types."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        """The tag of a node: "plain" for an unquoted scalar, whose type `parse_scalar` decides."""
        return "plain" if kind is yaml.ScalarNode and implicit[0] else super().resolve(kind, value, implicit)


def _check_size(path: Path, text: str) -> None:
    """Refuse YAML that is too large or too deep, before anything is built. An alias counts at its full size."""
    count = 0
    opened: list[tuple[Any, int]] = []
    anchors: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise limits.too_big_error(path)
            count += anchors.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = 1 + len(event.value) // 100
            count += anchors[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            anchors[anchor] = count - before
        if count > limits.MAX_ITEMS or len(opened) > limits.MAX_DEPTH:
            raise limits.too_big_error(path)


def _build_value(path: Path, node: yaml.Node, key: str, depth: int = 0) -> Any:
    """The value of a node, which lies under a dotted key."""
    location = f"{path}, line {node.start_mark.line + 1}"
    if depth > limits.MAX_DEPTH:
        raise limits.too_big_error(path)
    if isinstance(node, yaml.ScalarNode):
        is_typed = node.tag == "plain" or node.tag.endswith((":int", ":float", ":bool", ":null"))
        return parse_scalar(node.value, is_text_key(key)) if is_typed else node.value
    if isinstance(node, yaml.SequenceNode):
        items = [_build_value(path, item, key, depth + 1) for item in node.value]
        return str(Path(*map(str, items))) if "pathlib" in node.tag else items
    merged: dict[str, Any] = {}
    explicit: dict[str, Any] = {}
    for name, value in node.value:
        if not isinstance(name, yaml.ScalarNode):
            raise SweepError(f"{location}: a key must be a name.")
        if name.value in explicit:
            raise SweepError(f"{path}, line {name.start_mark.line + 1}: the key {name.value!r} is there twice.")
        if name.value != "<<":
            explicit[name.value] = _build_value(path, value, f"{key}.{name.value}".lstrip("."), depth + 1)
            continue
        sources = value.value if isinstance(value, yaml.SequenceNode) else [value]
        for source in sources:
            if not isinstance(source, yaml.MappingNode):
                raise SweepError(f"{location}: << takes a mapping, or a list of them.")
            merged = _build_value(path, source, key, depth + 1) | merged
    return merged | explicit


def read_text(path: Path) -> str:
    """Read a YAML file's text, with a warning if its encoding had to be guessed and may matter."""
    text, guessed = decode(path, read_bytes(path, _MAX_BYTES, "Put many sets in sample.table"), None)
    # Text that is pasted from a web page has no-break spaces, which YAML does not take for spaces.
    lines = text.rstrip("\x1a").replace("\xa0", " ").splitlines()
    for number, line in enumerate(lines if guessed else (), 1):
        without_comment = re.sub(r"(^|\s)#.*", "", line)
        if not without_comment.isascii():
            message = f"{path} is not UTF-8, so line {number} was read as Western Windows text."
            warnings.warn(f"{message} If it is not, save it as UTF-8.", SweepWarning, stacklevel=2)
            break
    return "\n".join([*lines, ""])


def _syntax_error(path: Path, text: str, error: yaml.YAMLError) -> SweepError:
    """Turn a YAML parser's error into one that names the file and the line."""
    if "nesting depth" in str(error):  # the parser looks ahead, and has a limit of its own
        return limits.too_big_error(path)
    problem = getattr(error, "problem", None) or str(error).splitlines()[0]
    mark = getattr(error, "problem_mark", None)
    if not mark:
        return SweepError(f"{path} is not YAML: {problem}.")
    message = f"{path}, line {mark.line + 1} is not YAML: {problem}."
    if "\t" in "".join(text.splitlines()[mark.line : mark.line + 1]):
        message += " Indent with spaces, not tabs."
    return SweepError(message)


def _hydra_package(text: str) -> str | None:
    """The package that Hydra's header, `# @package NAME`, names among the first comments."""
    head = re.match(r"(?:[ \t]*(?:#.*|%.*|---.*)?\n)*", text)
    found = re.search(r"#\s*@package\s+(\S+)", head[0] if head else "")
    return found[1] if found else None


def read_yaml(path: Path, under: str = "") -> tuple[dict[str, Any], str | None]:
    """Read a file's keys, which are to lie `under` some key of the request, and its Hydra package."""
    text = read_text(path)
    try:
        _check_size(path, text)
        documents = [node for node in yaml.compose_all(text, _Loader) if node.value]
    except yaml.YAMLError as error:
        raise _syntax_error(path, text, error) from error
    if not documents:
        return {}, _hydra_package(text)
    if len(documents) > 1 or not isinstance(documents[0], yaml.MappingNode):
        raise SweepError(
            f"{path} must hold one mapping, with lines such as `steps: 100`: note the space after the colon."
        )
    return _build_value(path, documents[0], under), _hydra_package(text)
