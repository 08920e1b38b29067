"""What the checks find."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import listed


@dataclass
class Findings:
    """An error stops pricing. A warning is repeated in the result's notices."""

    network: pypsa.Network
    errors: list[str] = field(default_factory=list)
    _warnings: list[str] = field(default_factory=list)
    _unused: dict[str, dict[str, None]] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        """All that is merely unused shares one line."""
        unused = "; ".join(f"{what} {listed(names, 3)}" for what, names in self._unused.items())
        return self._warnings + [f"Pricing does not use: {unused}."] * bool(unused)

    def error(self, component: str, names: pd.Index, bad: Any, cause: str) -> None:
        """`bad` marks names, or (snapshot, name) cells."""
        self.errors += _describe(component, names, bad, cause)

    def warn(self, component: str, names: pd.Index, bad: Any, cause: str) -> None:
        self._warnings += _describe(component, names, bad, cause)

    def unused(self, what: str, names: Any) -> None:
        if len(names):
            self._unused.setdefault(what, {}).update(dict.fromkeys(names))


def _describe(component: str, names: pd.Index, bad: Any, cause: str) -> list[str]:
    marks = np.atleast_2d(np.asarray(bad, bool))
    if not marks.any():
        return []
    hit = marks.any(axis=0)
    sometimes = not marks[:, hit].all()
    when = f" (first at snapshot number {marks.any(axis=1).argmax()})" if sometimes else ""
    return [f"{component} {listed(names[hit], 10)}{when}: {cause}."]
