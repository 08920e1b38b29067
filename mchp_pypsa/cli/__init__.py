"""The `mchp` command. PyPSA takes seconds to import, so each command imports what it needs."""

from mchp_pypsa.cli import inspecting, networks, pricing
from mchp_pypsa.cli.shell import app, register

register(pricing.price, pricing.study)
register(inspecting.explain, inspecting.verify, inspecting.report)
register(networks.check, networks.convert, networks.examples, networks.rules)


def main() -> None:
    app(prog_name="mchp")
