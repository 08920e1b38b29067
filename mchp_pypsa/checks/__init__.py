"""Everything that is wrong with a network, found at once and before any solve."""

import pypsa

from mchp_pypsa.checks import commitment, names, scope, values
from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.errors import InputError
from mchp_pypsa.quiet import quiet_pypsa


@quiet_pypsa()
def check(n: pypsa.Network) -> Findings:
    found = Findings()
    if scope.can_be_examined(n, found):
        readable = names.check(n, found)
        scope.check(n, found)
        if readable:
            values.check(n, found)
            commitment.check(n, found)
    return found


def ensure_valid(n: pypsa.Network) -> list[str]:
    """Raise one error for all that is wrong, or else return the warnings."""
    found = check(n)
    if len(found.errors) == 1:
        raise InputError(found.errors[0])
    if found.errors:
        listing = "".join(f"\n  {error}" for error in found.errors)
        raise InputError(f"The network has {len(found.errors)} problems:{listing}")
    return found.warnings
