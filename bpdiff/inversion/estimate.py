"""What every inversion gives."""

from typing import NamedTuple

from bpdiff.inversion.findings import Findings
from bpdiff.typing import Image


class Estimate(NamedTuple):
    """Of one medium. `report` says in a line how the iteration ended."""

    eta: Image
    converged: bool
    report: str
    findings: Findings = Findings()
