"""The `mchp` command. PyPSA takes seconds to import, so each command imports what it needs.

The commands are in `pricing`, `inspecting` and `networks`, which saves through `export`. `shell`
holds what they share: flags, progress, errors and Ctrl-C.
"""

import gc

from mchp_pypsa.cli import inspecting, networks, pricing
from mchp_pypsa.cli.shell import app, register

register(pricing.price, pricing.study)
register(
    inspecting.compare, inspecting.ledger, inspecting.explain, inspecting.verify, inspecting.report
)
register(networks.check, networks.convert, networks.examples, networks.rules)


def main() -> None:
    # The imports make so many objects that collecting among them slows both start and exit.
    gc.set_threshold(200_000)
    try:
        app(prog_name="mchp")
    finally:
        gc.freeze()
