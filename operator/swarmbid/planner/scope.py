"""Which apps a plan covers, and notes on what it has not counted."""

from collections.abc import Iterable, Mapping, Sequence

from swarmbid.auction.market.market import Market
from swarmbid.kube.objects import Json
from swarmbid.planner.errors import note
from swarmbid.planner.importer import imported
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.input.notes import gathered_notes
from swarmbid.planner.input.validation import is_workload
from swarmbid.planner.input.workloads import runs_pods
from swarmbid.planner.inventory import GivenApp, Inventory, referenced_workloads
from swarmbid.text import NAMES_SHOWN, abbreviated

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


def note_unplanned(manifests: Sequence[Manifest], apps: Iterable[GivenApp], namespace: str) -> None:
    """Pods and ReplicaSets belong to their workloads, or take room on their nodes."""
    named = referenced_workloads(apps)
    with gathered_notes() as notes:
        for manifest in manifests:
            is_named = (
                is_workload(manifest)
                and (manifest.kind, manifest.namespace or namespace, manifest.name) in named
            )
            is_part = manifest.kind in ("Pod", "ReplicaSet") or manifest.is_owned
            if not (is_named or is_part) and runs_pods(manifest):
                notes.add(manifest, "in no app, so neither placed nor priced")


def note_uncounted(outcomes: Sequence[Json], market: Market) -> None:
    """Microservices that are free, and resources that nothing limits."""
    free: list[str] = []
    unbounded: dict[str, dict[str, None]] = {}
    for outcome in outcomes:
        for placement in outcome.get("allocation", ()):
            resources: Mapping[str, str] = placement["resources"]
            if not resources.keys() & {"cpu", "memory"}:
                app = f"{outcome['name']}/" if len(outcomes) > 1 else ""
                free.append(app + placement["microservice"])
            terms = market.get(placement["capacity"])
            if terms and not terms.lists_all:
                for resource in resources.keys() - terms.room.keys():
                    unbounded.setdefault(resource, {})[placement["capacity"]] = None
    if free:
        note(f"{abbreviated(free, NAMES_SHOWN)}: no request for CPU or memory, so no price and no quota")
    for resource, capacities in sorted(unbounded.items()):
        where = abbreviated(list(capacities), NAMES_SHOWN)
        note(f"nothing bounds {resource} on {where}; give it a quota, or add the Nodes to the input")
