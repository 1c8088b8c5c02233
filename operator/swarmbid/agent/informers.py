"""What agents know of the cluster, as a pool sees it: all of it, once for all of its agents."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from swarmbid.agent.apps import CachedApp
from swarmbid.agent.auctions import OpenAuctions
from swarmbid.agent.pods import NodePods, PodInformer
from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.kube.index import both
from swarmbid.kube.resources import APPS, DAEMON_SETS, Query
from swarmbid.kube.store import Store
from swarmbid.scheduling.growth import daemon_pod
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.state.apps import AppClaim
from swarmbid.state.capacities import Capacity
from swarmbid.state.capacity_informer import CapacityInformer
from swarmbid.state.nodes import NodeInformer
from swarmbid.state.owners import OwnerIndex
from swarmbid.state.usage import MicroserviceKey
from swarmbid.workloads.pods import Pod

OnRoom = Callable[[Iterable[str], bool], None]  # capacities, and whether their room may have grown
OnAuction = Callable[[Iterable[str]], None]


class AgentInformers:
    def __init__(
        self,
        on_room: OnRoom = lambda *_: None,
        on_auction: OnAuction = lambda _: None,
        only: str | None = None,
    ) -> None:
        """`only` is the capacity of a `LocalInformers`."""
        self._on_room, self._on_auction = on_room, on_auction
        self._own_pods: dict[str, MicroserviceKey] = {}
        self.capacities = CapacityInformer()
        self._daemon_sets = Store(Query(DAEMON_SETS), daemon_pod)
        self.owners = OwnerIndex({})
        self.apps = Store(Query(APPS), partial(CachedApp.from_json, only=only))
        nodes = NodeInformer(f"{CAPACITY_LABEL}={only}" if only else CAPACITY_LABEL)
        self._nodes, self._devices = nodes.store, nodes.device_stores
        self._pods: PodInformer | NodePods = PodInformer(self._pod_changed)
        self.auctions = OpenAuctions(self.apps, self.capacities, only, on_auction)

        self.nodes_of = self._nodes.index(lambda node: [node.labels.get(CAPACITY_LABEL)])
        self._apps_on = self.apps.index(lambda app: app.claim.capacities)
        self._apps_reserving = self.apps.index(lambda app: app.claim.reserved_on)
        self._apps_by_workload = self.apps.index(lambda app: app.workloads)

        self.capacities.store.listen(self._capacity_changed)
        self.apps.listen(self._app_changed)
        self._nodes.listen(lambda old, new: on_room((n.labels[CAPACITY_LABEL] for n in both(old, new)), True))
        self.owners.listen(lambda owner: self._touch_pods_of(owner.uid))
        self._daemon_sets.listen(lambda *_: on_room(self.capacities.autoscaling(), True))

    @property
    def stores(self) -> Sequence[Store[Any]]:
        return *self._common_stores, *self.owners.stores.values()

    @property
    def _common_stores(self) -> Sequence[Store[Any]]:
        return (
            self.capacities.store,
            self.apps,
            self._nodes,
            *self._pods.stores,
            self._daemon_sets,
            *self._devices,
        )

    @property
    def has_synced(self) -> bool:
        """False while pods or bids are missing that may have been there for long."""
        return True

    async def run(self, work: Callable[[], Any]) -> None:
        """Keeps up what `stores` does not cover, while the `work` runs."""
        await work()

    def daemon_pods(self) -> list[PodRequirements]:
        return list(self._daemon_sets.items.values())

    def workload_of(self, pod: Pod) -> str | None:
        return self.owners.workload_above(pod.owner)

    def pods_on(self, node: str) -> list[Pod]:
        return self._pods.on(node)

    def claims_on(self, capacity: str) -> list[AppClaim]:
        return [app.claim for app in self._apps_on[capacity]]

    def claims_reserving(self, capacity: str) -> list[AppClaim]:
        return [app.claim for app in self._apps_reserving[capacity]]

    def account_of(self, pod: Pod) -> MicroserviceKey | None:
        """The pod's app and microservice.

        Pods of an app's own workloads stay known after the app is deleted.
        """
        workload = pod.owner if pod.owner in self._apps_by_workload else self.workload_of(pod)
        if workload and (app := self._apps_by_workload.first(workload)):
            placed = app.workloads[workload]
            if not placed.owned:
                return app.claim.uid, placed.microservice
            self._own_pods[pod.uid] = app.claim.uid, placed.microservice
        return self._own_pods.get(pod.uid)

    def _pod_changed(self, old: Pod | None, new: Pod | None) -> None:
        self._touch_nodes_of(both(old, new), is_gone=new is None)
        if old and (new is None or new.uid != old.uid):
            self._own_pods.pop(old.uid, None)

    def _capacity_changed(self, old: Capacity | None, new: Capacity | None) -> None:
        if old and new and old.revision == new.revision:
            self._on_auction([new.name])
        else:
            self._on_room([both(old, new)[0].name], True)

    def _app_changed(self, old: CachedApp | None, new: CachedApp | None) -> None:
        before, after = (app.claim if app else None for app in (old, new))
        claims = both(before, after)
        is_same_app = before and after and before.uid == after.uid
        if not (before and after and is_same_app) or before.assignments != after.assignments:
            has_let_go = not _claimed(before) <= _claimed(after)
            self._on_room({capacity for app in claims for capacity in app.capacities}, has_let_go)
        if not is_same_app or (old and old.workloads) != (new and new.workloads):
            for workload in sorted({workload for app in both(old, new) for workload in app.workloads}):
                for owner in self.owners.owners_under(workload):
                    self._touch_pods_of(owner)
        if (before and before.reservation) != (after and after.reservation):
            self._on_room({capacity for app in claims for capacity in app.reserved_on}, True)

    def _touch_pods_of(self, owner: str) -> None:
        if pods := self._pods.pinned_under(owner):
            self._touch_nodes_of(pods)

    def _touch_nodes_of(self, pods: Sequence[Pod], *, is_gone: bool = False) -> None:
        for pod in pods:
            self.account_of(pod)  # Cache it now, while its app and its ReplicaSet still exist.
        nodes = (self._nodes.items.get(("", pod.node)) for pod in pods)
        self._on_room({node.labels[CAPACITY_LABEL] for node in nodes if node}, is_gone)


def _claimed(app: AppClaim | None) -> set[tuple[str, str, int]]:
    assignments = app.assignments.items() if app else ()
    return {(name, *share) for name, assignment in assignments for share in assignment.counts.items()}
