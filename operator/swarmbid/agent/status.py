"""What an agent publishes of its capacity, besides its words."""

from collections import Counter

from swarmbid.agent.usage import Usage
from swarmbid.api.reasons import Reason
from swarmbid.kube.conditions import Finding
from swarmbid.kube.objects import Json, digest, without_empty
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.requests import quantities

_UNITS = {"cpu": (1000, "CPU"), "memory": (2**30, "GiB")}


def room_report(usage: Usage) -> Json:
    room = usage.room
    assert room.nodes is not None
    used = dict.fromkeys((*_UNITS, *room.quota), 0) | dict(room.used)
    return without_empty(
        {
            "used": quantities(used),
            "free": quantities(room.free()),
            "size": quantities(usage.size),
            "usage": _usage(room, usage),
            "nodes": sum(node.usable for node in usage.nodes.values()),
            "apps": len(room.tenants),
            "tenants": sorted(room.tenants) if room.edge else None,
            "roomDigest": digest(repr([room.nodes.state(), sorted(used.items()), sorted(room.tenants)])),
        }
    )


def readiness(usage: Usage) -> Finding:
    states = Counter(
        "usable" if node.usable else "cordoned" if node.ready else "not Ready"
        for node in usage.nodes.values()
    )
    summary = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
    if states["usable"]:
        return Finding(True, Reason.AgentReady, f"the agent is up; nodes: {summary}")
    return Finding(
        False, Reason.NoUsableNode, f"it has no usable node: {summary or 'none meets its nodeSelector'}"
    )


def _usage(room: Room, usage: Usage) -> str:
    def figure(amount: int, unit: int) -> str:
        return f"{amount / unit:.2f}".rstrip("0").rstrip(".")

    limits = {**usage.size, **room.quota}
    return ", ".join(
        f"{figure(room.used.get(name, 0), unit)}/{figure(limits.get(name, 0), unit)} {label}"
        for name, (unit, label) in _UNITS.items()
    )
