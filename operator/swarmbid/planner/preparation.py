"""Turns the input of `plan` into an inventory that has at least one app."""

from collections.abc import Sequence

from swarmbid.planner.caveats import note_unplanned
from swarmbid.planner.errors import note
from swarmbid.planner.importer import imported
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.inventory import Inventory

_APP_NAME = "workloads"


def inventory_of(manifests: Sequence[Manifest], namespace: str, *, needs_app: bool = True) -> Inventory:
    """Plain workloads are planned as `import` would leave them. Raises Failure."""
    inventory = Inventory(manifests, namespace)
    if inventory.apps:
        note_unplanned(manifests, inventory.apps, namespace)
        return inventory
    if not needs_app:
        return inventory
    named = None if namespace == "default" else namespace
    inventory = Inventory(imported(manifests, _APP_NAME, named), namespace)
    note("the input holds no MicroserviceApp, so this plans the one that `swarmbid import` would make")
    return inventory
