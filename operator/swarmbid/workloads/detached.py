"""Replaces a Deployment's pods without a dip, and undoes that.

A detached pod is taken out of its ReplicaSet, which then starts another while this one still serves. A
note on the pod says where it came from, so that it can be given back without its app.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from swarmbid.api.names import DETACHED_ANNOTATION
from swarmbid.kube.resources import Resource, Write
from swarmbid.workloads.pods import DELETION_COST, Pods, PodState, eviction, metadata_patch, removal
from swarmbid.workloads.workload import WorkloadInfo

REPLICA_SETS = Resource("apps/v1", "ReplicaSet", "replicasets")
TEMPLATE_HASH = "pod-template-hash"

_GOES_FIRST = "-2000000000"  # a deletion cost
_NOTE = re.compile(r"(\S+) (\S+) (\S+) ([0-9]{1,9})")


class _Note(NamedTuple):
    """The text of the annotation is these fields, with spaces between them."""

    replica_set: str
    uid: str
    template_hash: str
    ready: int  # the Deployment's Ready pods at the time


@dataclass(frozen=True)
class Replacement:
    workload: WorkloadInfo
    pods: Pods
    replica_sets: Collection[str]  # their UIDs
    now: float
    most_unavailable: int  # during a rollout

    @cached_property
    def attached(self) -> Pods:
        return [state for state in self.pods if not (self._is_detached(state) or state.pod.deleting)]

    def detach(self, state: PodState) -> Write:
        """The Deployment becomes the pod's controller.

        So the pod is still recognised and garbage-collected, its disruption budget counts it, and
        `kubectl drain` evicts it.
        """
        owner, template_hash, note = state.pod.owned_by, state.labels.get(TEMPLATE_HASH), None
        if owner and template_hash:
            ready = sum(other.ready and not other.pod.deleting for other in self.pods)
            note = " ".join(map(str, _Note(owner.key[1], owner.uid, template_hash, ready)))
        deployment = self.workload.kind.resource.as_owner(self.workload.key[1], self.workload.uid)
        return _with_owner(state, deployment, None, note)

    def give_back(self, survivors: Pods, staying: Pods) -> Iterator[Write]:
        """The ReplicaSet then deletes as many pods, so others than the `staying` ones are marked first.

        A ReplicaSet that a rollout has superseded takes back only as many pods as it has to spare.
        """
        by_replica_set: dict[str, list[tuple[PodState, _Note]]] = {}
        for state in survivors:
            if (note := _note_on(state)) and note.uid in self.replica_sets and note.uid != self.workload.uid:
                by_replica_set.setdefault(note.uid, []).append((state, note))
        stays = {state.pod.uid for state in staying}
        for uid, returning in by_replica_set.items():
            spare = [s for s in reversed(self.attached) if s.pod.owner == uid and s.pod.uid not in stays]
            spare.sort(key=lambda s: (s.ready, s.is_running, s.deletion_cost != _GOES_FIRST))
            if self.is_rollout([state for state, _ in returning]):
                del returning[len(spare) :]
            going = (state for state in spare[: len(returning)] if not state.gated)
            unmarked = [state.pod for state in going if state.deletion_cost != _GOES_FIRST]
            yield from (metadata_patch(pod, annotations={DELETION_COST: _GOES_FIRST}) for pod in unmarked)
            if not unmarked:
                for state, note in returning:
                    owner = REPLICA_SETS.as_owner(note.replica_set, uid)
                    yield _with_owner(state, owner, note.template_hash, None)

    def finish(self, old: Pods, new: Pods, replicas: int) -> Iterator[Write]:
        """Deletes the old pods that have an available replacement, and evicts those that need none."""
        available = sum(self.workload.available_at(state) <= self.now for state in new)
        old = sorted(old, key=lambda state: (state.ready, state.deletion_cost != _GOES_FIRST))
        replaced = max(available + len(old) - replicas, 0)
        yield from (removal(state.pod) for state in old[:replaced] if self._is_detached(state))

        waiting = [state for state in new if state.unschedulable_since and state.lacks_room]
        full = {state.pod.capacity for state in waiting}  # None for a pod that is not pinned
        rest = sorted(old[replaced:], key=lambda state: (not state.ready, state.pod.capacity in full))
        is_in_the_way = any(None in full or state.pod.capacity in full for state in rest)
        needed = self._fewest_available(old, replicas, is_blocked=is_in_the_way)
        serving = sum(state.ready for state in rest)
        evicted = rest[min(max(needed - available, 0), serving) :]
        yield from (eviction(state.pod) for state in evicted if self._is_detached(state))

    def is_rollout(self, old: Pods) -> bool:
        """Whether these pods and the attached ones come from more than one ReplicaSet."""
        earlier = {note.uid for note in map(_note_on, old) if note}
        return len(earlier.union(state.pod.owner or "" for state in self.attached)) > 1

    def _fewest_available(self, old: Pods, replicas: int, *, is_blocked: bool) -> int:
        """No more than were Ready before the move, or than a rollout keeps.

        If no new pod can start beside the old ones, one pod at a time goes first.
        """
        found = max((note.ready for note in map(_note_on, old) if note), default=replicas)
        needed = min(replicas, found) - (is_blocked or self.workload.exceeds_resource_quota)
        return min(needed, replicas - self.most_unavailable) if self.is_rollout(old) else needed

    def _is_detached(self, state: PodState) -> bool:
        return self.workload.kind.is_detached(state.pod, self.workload)


def made_adoptable(state: PodState) -> Write | None:
    """A restore from a backup drops a detached pod's owner. With its hash, its ReplicaSet adopts it again."""
    if state.pod.owner or state.pod.deleting or (note := _note_on(state)) is None:
        return None
    return metadata_patch(
        state.pod, labels={TEMPLATE_HASH: note.template_hash}, annotations={DETACHED_ANNOTATION: None}
    )


def _note_on(state: PodState) -> _Note | None:
    found = _NOTE.fullmatch(state.detached_from or "")
    return _Note(found[1], found[2], found[3], int(found[4])) if found else None


def _with_owner(state: PodState, owner: object, template_hash: str | None, note: str | None) -> Write:
    return metadata_patch(
        state.pod,
        labels={TEMPLATE_HASH: template_hash},
        annotations={DETACHED_ANNOTATION: note},
        ownerReferences=[{"$patch": "delete", "uid": state.pod.owner}, owner],
    )
