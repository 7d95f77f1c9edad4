"""JSON documents that carry a format version."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtms.base.errors import RtmsError
from rtms.base.outputs import write_whole
from rtms.base.text import read_text

_PACKAGE = Path(__file__).parent.parent
BUILT_IN = _PACKAGE / "templates"
"""The folder of built-in maps and models: inside an installed package, beside a checkout's."""
if not BUILT_IN.is_dir():
    BUILT_IN = _PACKAGE.parent / "templates"


def to_json(value: Any, indent: int | None = None) -> str:
    """Write strict JSON: arrays become lists, and NaN becomes ``null``."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def write_document(path: Path, document: Mapping[str, Any]) -> None:
    """Write the file whole or not at all."""
    write_whole(path, to_json(document, indent=1) + "\n")


def read_document(path: Path, what: str, newest_format: int) -> dict[str, Any]:
    """Read a JSON object, and refuse one whose ``format`` is newer than this release knows."""
    try:
        document = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise RtmsError(f'"{path}" is not valid JSON ({error}). Give {what}.') from None
    if not isinstance(document, dict) or not isinstance(document.get("format"), int):
        raise RtmsError(f'"{path}" has no "format" number, so it is not {what}. Check the path.')
    check_format(document["format"], newest_format, f'"{path}"')
    return document


def check_format(found: int, newest: int, origin: str) -> None:
    """Refuse what a later release wrote."""
    if found > newest:
        raise RtmsError(
            f"{origin} has format {found}, and this release of rtms reads formats up to {newest}. "
            "Upgrade rtms to open it."
        )


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
