"""The part of a `Method` that its training pairs and its validation media need. A method makes both."""

from collections.abc import Iterable
from typing import Any, ClassVar, Protocol

from bpdiff.methods.statistics import Statistics
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Data, Media


class Preparation(Protocol):
    """Turns data into what the latent reads."""

    solves_the_equation: ClassVar[bool]

    @property
    def latent_on_host(self) -> bool: ...

    def prepare(self, data: Data, acquisition: Acquisition) -> Any: ...

    def blank(self, acquisition: Acquisition) -> Any: ...

    def measure(self, batches: Iterable[tuple[Any, Media]]) -> Statistics: ...
