"""The usage and readiness that an agent publishes in its Capacity's status."""

from collections import Counter

from swarmbid.api.reasons import Reason
from swarmbid.api.status import CapacityStatus, Condition
from swarmbid.kube.objects import digest
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.requests import quantities
from swarmbid.state.conditions import not_ready, ready
from swarmbid.state.usage import Usage

_UNITS = {"cpu": (1000, "CPU"), "memory": (2**30, "GiB")}


def with_room(status: CapacityStatus, usage: Usage) -> CapacityStatus:
    """A copy of the status that reports this usage."""
    room = usage.room
    assert room.nodes is not None
    used = dict.fromkeys((*_UNITS, *room.quota), 0) | dict(room.used)
    status = status.model_copy()
    status.used = quantities(used)
    status.free = quantities(room.free()) or None
    status.size = quantities(usage.size) or None
    status.usage = _summary(room, usage)
    status.nodes = sum(node.usable for node in usage.nodes.values())
    status.apps = len(room.tenants)
    status.tenants = sorted(room.tenants) if room.edge and room.tenants else None
    state = [room.nodes.state(), sorted(used.items()), sorted(room.tenants), *usage.reservations]
    status.room_digest = digest(repr(state))
    return status


def readiness(usage: Usage) -> Condition:
    states = Counter(
        "usable" if node.usable else "cordoned" if node.ready else "not Ready"
        for node in usage.nodes.values()
    )
    states += Counter({"yet to be added": usage.new_nodes})
    summary = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
    if states["usable"] or usage.new_nodes:
        return ready(Reason.AgentReady, f"the agent is up; nodes: {summary}")
    why = summary or "none meets its nodeSelector"
    return not_ready(Reason.NoUsableNode, f"it has no usable node: {why}")


def _summary(room: Room, usage: Usage) -> str:
    def figure(amount: int, unit: int) -> str:
        return f"{amount / unit:.2f}".rstrip("0").rstrip(".")

    limits = {**usage.size, **room.quota}
    return ", ".join(
        f"{figure(room.used.get(name, 0), unit)}/{figure(limits.get(name, 0), unit)} {label}"
        for name, (unit, label) in _UNITS.items()
    )
