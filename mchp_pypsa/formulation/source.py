"""Everything that defines a market, from which its model can be built again."""

from dataclasses import dataclass

import pypsa

from mchp_pypsa.formulation.compile import Compiled, compile_market
from mchp_pypsa.formulation.model import ExtraFunctionality, ModelOptions, formulate


@dataclass(frozen=True)
class Source:
    network: pypsa.Network
    options: ModelOptions
    extra_functionality: ExtraFunctionality | None = None

    def compile(self) -> Compiled:
        return compile_market(formulate(self.network, self.options), self.extra_functionality)
