"""The example networks, which run by name."""

import json
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def examples() -> dict[str, Path]:
    """A wheel has them inside the package, and a checkout beside it."""
    shipped = _PACKAGE / "networks"
    folder = shipped if shipped.is_dir() else _PACKAGE.parent / "networks"
    return {path.name: path for path in sorted(folder.iterdir()) if path.is_dir()}


def description(example: Path) -> str:
    return str(json.loads((example / "meta.json").read_text("utf-8"))["description"])
