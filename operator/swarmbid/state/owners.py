"""Maps a pod's owner to its workload and back, by UID only."""

from collections.abc import Callable, Mapping
from functools import partial

from swarmbid.kube.index import both
from swarmbid.kube.objects import Json, annotations_of, key_of, uid_of
from swarmbid.kube.resources import Query
from swarmbid.kube.store import Store
from swarmbid.workloads.kind import Kind
from swarmbid.workloads.pods import Owner
from swarmbid.workloads.registry import KINDS
from swarmbid.workloads.workload import WorkloadInfo

_REVISION = "deployment.kubernetes.io/revision"


class OwnerIndex:
    def __init__(self, workloads: Mapping[str, Store[WorkloadInfo]]) -> None:
        """Owners of a kind that is not among the `workloads` get a store of their own."""
        self.stores: dict[str, Store[Owner]] = {}
        self._by_uid: dict[str | None, Owner] = {}
        self._by_workload: dict[str | None, set[str]] = {}
        self._listeners: list[Callable[[Owner], None]] = []
        for kind in KINDS.values():
            if kind.pod_owner and kind.pod_owner.kind in workloads:
                workloads[kind.pod_owner.kind].listen(lambda *runs: self._changed(*map(_as_owner, runs)))
            elif kind.pod_owner:
                store = Store(Query(kind.pod_owner, metadata_only=True), partial(_read_owner, kind))
                store.listen(self._changed)
                self.stores[kind.pod_owner.kind] = store

    def listen(self, listener: Callable[[Owner], None]) -> None:
        self._listeners.append(listener)

    def workload_above(self, owner: str | None) -> str | None:
        between = self._by_uid.get(owner)
        return between.workload if between else owner

    def owners_under(self, workload: str) -> list[str]:
        """The UIDs that the workload's pods may have as their owner."""
        return [workload, *sorted(self._by_workload.get(workload, set()) - {workload})]

    def between(self, workload: str) -> list[Owner]:
        """The objects that stand between the workload and its pods."""
        return [self._by_uid[uid] for uid in self.owners_under(workload)[1:]]

    def _changed(self, old: Owner | None, new: Owner | None) -> None:
        if old == new:
            return
        if old and self._by_uid.pop(old.uid, None):
            self._by_workload[old.workload].remove(old.uid)
            if not self._by_workload[old.workload]:
                del self._by_workload[old.workload]
        if new:
            self._by_uid[new.uid] = new
            self._by_workload.setdefault(new.workload, set()).add(new.uid)
        for owner in both(old, new):
            for listener in self._listeners:
                listener(owner)


def _read_owner(kind: Kind, body: Json) -> Owner:
    text = annotations_of(body).get(_REVISION, "")
    revision = int(text) if text.isascii() and text.isdecimal() and len(text) < 20 else 0
    return Owner(uid_of(body), kind.workload_above(body), key_of(body), revision)


def _as_owner(run: WorkloadInfo | None) -> Owner | None:
    return Owner(run.uid, run.run_of or run.uid, run.key) if run else None
