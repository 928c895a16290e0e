"""What a baseline's algorithm returns."""

from typing import NamedTuple

from bpdiff.inverse.optimisers.stopping import Outcome
from bpdiff.typing import Images


class Solution(NamedTuple):
    eta: Images
    outcome: Outcome  # by the algorithm's own stopping rule
    work: str  # what it took, in words
