"""Extended resources that a DeviceClass serves from ResourceSlices, and that no node lists."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from swarmbid.kube.objects import Json, dig
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.selectors import matches_a_term

_IMPLICIT_NAME = "deviceclass.resource.kubernetes.io/"
_DRIVER = re.compile(r"""device\.driver\s*==\s*["']([^"']+)["']""")


@dataclass(frozen=True, slots=True)
class DeviceClass:
    resources: tuple[str, ...]  # the names by which a container can request it
    driver: str | None  # None if its selectors do not plainly name one

    @classmethod
    def from_json(cls, body: Json) -> "DeviceClass":
        names = dig(body, "spec", "extendedResourceName"), _IMPLICIT_NAME + body["metadata"]["name"]
        expressions = (
            dig(selector, "cel", "expression") or "" for selector in dig(body, "spec", "selectors") or ()
        )
        named = (_DRIVER.match(expression.strip()) for expression in expressions if "||" not in expression)
        return cls(tuple(filter(None, names)), next((found[1] for found in named if found), None))


@dataclass(frozen=True, slots=True)
class DeviceSlice:
    driver: str
    count: int
    node: str  # empty if several nodes can use its devices
    terms: tuple[Json, ...] | None  # which ones; None for all

    @classmethod
    def from_json(cls, body: Json) -> "DeviceSlice":
        spec, terms = body["spec"], dig(body, "spec", "nodeSelector", "nodeSelectorTerms")
        count = len(spec.get("devices") or ())
        return cls(spec["driver"], count, spec.get("nodeName") or "", tuple(terms) if terms else None)

    def reaches(self, node: Node) -> bool:
        if self.node:
            return self.node == node.name
        return self.terms is None or matches_a_term(self.terms, node.name, node.labels)


def with_devices(node: Node, classes: Iterable[DeviceClass], slices: Iterable[DeviceSlice]) -> Node:
    """Counts every device of a class's driver, which may be more than its other selectors allow."""
    reachable = [found for found in slices if found.reaches(node)]
    if not (reachable or node.devices):
        return node
    listed = {name: amount for name, amount in node.allocatable.items() if name not in node.devices}
    served: dict[str, int] = {}
    for of_class in classes:
        if count := sum(found.count for found in reachable if of_class.driver in (None, found.driver)):
            served |= {name: count for name in of_class.resources if name not in listed}
    return replace(node, allocatable=listed | served, devices=frozenset(served))
