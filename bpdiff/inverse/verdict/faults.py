"""The names of the faults that an inversion has mended: which antennas are noisy, dead, inverted or exchanged."""

from collections.abc import Iterator

import numpy as np

from bpdiff.inverse.fit import Fault
from bpdiff.inverse.wiring import Ports, Wiring
from bpdiff.physics.acquisition import Acquisition, has_transceivers, measured
from bpdiff.typing import Measurement

_FAINT = 0.25  # of the power that an antenna should have recorded
_ROLES = ("receiver", "source")


def named_faults(
    data: Measurement,
    predicted: Measurement,
    weights: np.ndarray | None,
    wiring: Wiring | None,
    acquisition: Acquisition,
) -> tuple[Fault, ...]:
    """The faults that a `wiring` and noise `weights` imply, each with its kind and its antennas.

    The arrays are in the user's layout, with the wiring already repaired.
    """
    found = [fault for ports, role in zip(wiring or (), _ROLES, strict=False) for fault in _miswired(ports, role)]
    if weights is not None:
        for role, others in zip(_ROLES, (2, 1), strict=True):
            typical = np.ma.median(np.ma.masked_array(weights, ~measured(acquisition)), axis=others)
            pairs = (data, data), (predicted, predicted), (data, predicted)
            heard, due, shared = (np.sum(a.astype(complex) * b.conj(), axis=(0, others)).real for a, b in pairs)
            is_inverted = heard + due + 2 * shared < _FAINT * due  # ‖data + predicted‖²
            kinds = np.select([heard < _FAINT * due, is_inverted], ["dead", "inverted"], "noisy")
            for antenna in np.flatnonzero(np.ma.filled(typical < 1 / 2, False).any(0)).tolist():
                found += [Fault(str(kinds[antenna]), role, (antenna,))]
    if not has_transceivers(acquisition):
        return tuple(found)
    in_both_roles = [fault for fault in found if all(fault._replace(role=role) in found for role in _ROLES)]
    return tuple(dict.fromkeys(one._replace(role="transceiver") if one in in_both_roles else one for one in found))


def _miswired(ports: Ports, role: str) -> Iterator[Fault]:
    yield from (Fault("inverted", role, (port,)) for port in ports.order[ports.signs < 0].tolist())
    order, cycles = ports.order.tolist(), set()
    for first in range(len(order)):
        cycle = [first]
        while order[cycle[-1]] != first:
            cycle.append(order[cycle[-1]])
        cycles.add(tuple(sorted(cycle)))
    yield from (Fault("exchanged", role, cycle) for cycle in sorted(cycles) if len(cycle) > 1)


def describe_faults(faults: tuple[Fault, ...]) -> list[str]:
    """A phrase for each kind and role, such as "receivers 3 and 4 are exchanged"."""
    groups: dict[tuple, list[int]] = {}
    for kind, role, antennas in faults:
        groups.setdefault((kind, role, antennas if kind == "exchanged" else None), []).extend(antennas)
    return [
        f"{role}s {', '.join(map(str, others))} and {last} are {kind}" if others else f"{role} {last} is {kind}"
        for (kind, role, _), (*others, last) in groups.items()
    ]
