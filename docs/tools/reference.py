"""Writes reference.md from the docstrings of the public interface."""

import inspect
import re
from pathlib import Path

import mchp_pypsa as mchp
from mchp_pypsa import plots, testing

PAGE = Path(__file__).parents[1] / "reference.md"
OPENING = """# Reference

Every public name, after `import mchp_pypsa as mchp`. `help()` shows the same text.

`mchp.hookimpl` marks a plugin's hooks, `mchp_rules`, `mchp_clearings` and `mchp_readers`.
"""


def public() -> dict[str, object]:
    """Calls first, then classes, then the two modules."""
    names = sorted(set(mchp.__all__) - {"hookimpl"}, key=lambda name: (name[0].isupper(), name))
    found = {name: getattr(mchp, name) for name in names}
    for module in (plots, testing):
        prefix = module.__name__.rpartition(".")[2]
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return found


def sections(thing: object) -> dict[str, str]:
    """A docstring's parts by heading. The summary has none."""
    summary, *rest = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(thing) or "")
    return {"": summary, **dict(zip(rest[::2], rest[1::2]))}


def entries(section: str) -> dict[str, str]:
    """Each unindented line, with the indented ones below it."""
    found = re.findall(r"^(\S.*)((?:\n    .*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in found}


def _call(name: str, function: object) -> str:
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    bare = [each for each in bare if each.name != "self"]
    return f"`{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}`"


def _described(name: str, thing: object) -> str:
    parts = [f"## {name}", *([_call(name, thing)] if inspect.isfunction(thing) else [])]
    for heading, text in sections(thing).items():
        if heading == "Examples":
            parts.append(f"```pycon\n{text}\n```")
        elif heading:
            items = (f"- `{item}` {about}".rstrip() for item, about in entries(text).items())
            parts += [f"{heading}:", "\n".join(items)]
        else:
            parts.append(text)
    if thing in (mchp.ClearedMarket, mchp.OpenMarket):
        members = {key: each for key, each in vars(thing).items() if not key.startswith("_")}
        for key, member in members.items():
            shown = _call(key, member) if inspect.isfunction(member) else f"`{key}`"
            parts.append(f"- {shown} {' '.join(inspect.getdoc(member).split())}")
    return "\n\n".join(parts)


def page() -> str:
    return "\n".join([OPENING, *(_described(*each) + "\n" for each in public().items())])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
