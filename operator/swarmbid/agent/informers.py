"""The informers that agents need. All agents of a pool share them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.kube.informer import Store, both
from swarmbid.kube.resources import APPS, DAEMON_SETS, JOBS, NODES, PODS, Query
from swarmbid.scheduling.growth import daemon_pod
from swarmbid.scheduling.node_fit import Node
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.state.apps import AppClaim
from swarmbid.state.auction_status import Epoch, EpochId
from swarmbid.state.capacities import Capacity, CapacityInformer
from swarmbid.state.pods import UNFINISHED, Owner, OwnerIndex, Pod
from swarmbid.state.usage import MicroserviceKey


class AgentInformers:
    def __init__(
        self,
        only: str | None,
        on_room: Callable[[Iterable[str], bool], None] = lambda *_: None,
        on_auction: Callable[[Iterable[str]], None] = lambda _: None,
    ) -> None:
        """`on_room(capacities, may_have_grown)` reports changes of room, and `on_auction` of auctions."""
        self._on_room, self._on_auction = on_room, on_auction
        self._own_pods: dict[str, MicroserviceKey] = {}
        self.capacities = CapacityInformer()
        self._jobs = Store(Query(JOBS, metadata_only=True), Owner.of_job)
        self._daemon_sets = Store(Query(DAEMON_SETS), daemon_pod)
        self.owners = OwnerIndex(self._jobs)
        self.apps = Store(Query(APPS), AppClaim.from_json)
        self._nodes = Store(
            Query(NODES, labels=f"{CAPACITY_LABEL}={only}" if only else CAPACITY_LABEL), Node.from_json
        )
        self._pods = Store(Query(PODS, fields=f"spec.nodeName!=,{UNFINISHED}"), Pod.from_json)

        self.nodes_of = self._nodes.index(lambda node: [node.labels.get(CAPACITY_LABEL)])
        self._pods_on = self._pods.index(lambda pod: [pod.node])
        self._apps_on = self.apps.index(lambda app: app.capacities)
        self._apps_reserving = self.apps.index(lambda app: app.reserved_on)
        self._pods_by_owner = self._pods.index(lambda pod: [pod.owner] if pod.capacity else ())
        self._apps_by_uid = self.apps.index(lambda app: [app.uid])
        self._apps_by_bidder = self.apps.index(lambda app: app.bidders)
        self._apps_by_workload = self.apps.index(_workloads)

        self.capacities.listen(self._entry_changed)
        self.capacities.store.listen(self._capacity_changed)
        self.apps.listen(self._app_changed)
        self._nodes.listen(lambda old, new: on_room((n.labels[CAPACITY_LABEL] for n in both(old, new)), True))
        self._pods.listen(self._pod_changed)
        self.owners.listen(lambda owner: self._touch_nodes_of(self._pods_by_owner[owner.uid]))
        self._daemon_sets.listen(lambda *_: on_room(self.capacities.autoscaling(), True))

    @property
    def stores(self) -> Sequence[Store[Any]]:
        owners = self.owners.replica_sets, self._jobs
        return self.capacities.store, self.apps, self._nodes, self._pods, *owners, self._daemon_sets

    def daemon_pods(self) -> list[PodRequirements]:
        return list(self._daemon_sets.items.values())

    def pods_on(self, node: str) -> list[Pod]:
        return self._pods_on[node]

    def claims_on(self, capacity: str) -> list[AppClaim]:
        return self._apps_on[capacity]

    def claims_reserving(self, capacity: str) -> list[AppClaim]:
        return self._apps_reserving[capacity]

    def epochs_of(self, bidder: str) -> list[Epoch]:
        """The open auctions that the capacity takes part in, in order of precedence."""
        epochs = (app.epoch for app in self._apps_by_bidder[bidder] if app.epoch)
        return sorted(epochs, key=lambda epoch: epoch.precedence)

    def microservice_of(self, pod: Pod) -> MicroserviceKey | None:
        """The pod's app and microservice.

        Pods of an app's own workloads stay known after the app is deleted.
        """
        workload = pod.owner if pod.owner in self._apps_by_workload else self.owners.workload_of(pod)
        if app := self._apps_by_workload.first(workload):
            assignment = next(
                assignment for assignment in app.assignments.values() if assignment.workload.uid == workload
            )
            if not assignment.workload.owned:
                return app.uid, assignment.microservice
            self._own_pods[pod.uid] = app.uid, assignment.microservice
        return self._own_pods.get(pod.uid)

    def _pod_changed(self, old: Pod | None, new: Pod | None) -> None:
        self._touch_nodes_of(both(old, new), is_gone=new is None)
        if old and (new is None or new.uid != old.uid):
            self._own_pods.pop(old.uid, None)

    def _entry_changed(self, epoch: EpochId) -> None:
        if app := self._apps_by_uid.first(epoch.app):
            self._on_auction(app.bidders)

    def _capacity_changed(self, old: Capacity | None, new: Capacity | None) -> None:
        if old and new and old.revision == new.revision:
            self._on_auction([new.name])
        else:
            self._on_room([both(old, new)[0].name], True)

    def _app_changed(self, old: AppClaim | None, new: AppClaim | None) -> None:
        sides = both(old, new)
        if not (old and new) or old.uid != new.uid or old.assignments != new.assignments:
            has_let_go = old is not None and not _claimed(old) <= (_claimed(new) if new else set())
            self._on_room({capacity for app in sides for capacity in app.capacities}, has_let_go)
            for workload in {workload for app in sides for workload in _workloads(app)}:
                for owner in self.owners.owners_under(workload):
                    self._touch_nodes_of(self._pods_by_owner[owner])
        if (old and old.reservation) != (new and new.reservation):
            self._on_room({capacity for app in sides for capacity in app.reserved_on}, True)
        self._on_auction({bidder for app in sides for bidder in app.bidders})

    def _touch_nodes_of(self, pods: Sequence[Pod], *, is_gone: bool = False) -> None:
        for pod in pods:
            self.microservice_of(pod)  # Cache it now, while its app and its ReplicaSet still exist.
        nodes = (self._nodes.items.get(("", pod.node)) for pod in pods)
        self._on_room({node.labels[CAPACITY_LABEL] for node in nodes if node}, is_gone)


def _claimed(app: AppClaim) -> set[tuple[str, str, int]]:
    return {
        (name, *share) for name, assignment in app.assignments.items() for share in assignment.counts.items()
    }


def _workloads(app: AppClaim) -> list[str]:
    return [assignment.workload.uid for assignment in app.assignments.values() if assignment.workload.uid]
