"""Judges swarmbid by what happens to pods. docs/checks.md states the rules."""

import math
from collections.abc import Iterator

from hack.cluster.api import Json
from hack.cluster.objects import CAPACITY_LABEL
from hack.judge.causes import Causes
from hack.judge.cluster import WORKLOADS, Cluster, Key, Member, key_of
from hack.judge.prices import Prices
from hack.judge.progress import Progress, lost_pods
from hack.judge.quotas import Quotas
from hack.judge.restarts import Restarts


class Judge:
    """Give it every version of every object of `KINDS`, in the order in which they were stored."""

    def __init__(self, *, memory: float = math.inf, grace: float = 10) -> None:
        """A cause counts until the next rest, and for at most `memory` seconds. `Quotas` explains `grace`."""
        self.cluster = cluster = Cluster()
        self.prices = Prices(cluster, memory)
        self._causes = Causes(cluster, self.prices, memory)
        self._quotas = Quotas(cluster, grace)
        self._restarts = Restarts(cluster, self._causes)
        self._capacities: set[str] = set()

    def see(self, change: str, body: Json, now: float) -> list[str]:
        """Returns the faults that this event shows."""
        cluster, kind, is_gone = self.cluster, body["kind"], change == "DELETED"
        cluster.now = now
        if kind == "Pod":
            return [*self._pod_changed(body, is_gone=is_gone), *self._quotas.overdue()]
        earlier = list(cluster.members.get(key_of(body), {}).values())
        if not cluster.put(body, is_gone=is_gone):
            return []
        if kind in WORKLOADS:
            self._update(*filter(None, [cluster.member_above(body)]))
            return []
        self._causes.note_change()
        if kind == "MicroserviceApp":
            self._update(*dict.fromkeys((*earlier, *cluster.members.get(key_of(body), {}).values())))
        elif kind in ("Node", "Capacity"):
            self._capacities.add(key_of(body)[0] or body["metadata"]["labels"].get(CAPACITY_LABEL, ""))
            for name in self._capacities:
                self._quotas.capacity_changed(name)
                self._causes.update_capacity(name)
            self._update(*cluster.all_members())
        self.prices.update()
        return []

    def note_deletion(self, uid: str) -> None:
        """A user is about to delete or evict this pod."""
        self._restarts.ended_by_users.add(uid)

    def note_scale(self, workload: Key, replicas: int) -> None:
        """A user is about to scale this workload."""
        if (member := self.cluster.member_of(workload)) and member.is_own:
            member.scaled_to = replicas
            self._update(member)

    def note_sample(self, query: str, value: float | None) -> None:
        """What Prometheus answers from now on; None if it fails."""
        self._causes.note_change()
        self.prices.set_sample(query, value)

    def note_disturbance(self) -> None:
        """No controller has run until now, so the seconds in which it must act start again."""
        self._quotas.restart_clock()

    def faults_at_rest(self) -> Iterator[str]:
        """Some mend themselves in time: a reservation pauses, or a backoff ends."""
        yield from self._quotas.at_rest()
        yield from lost_pods(self.cluster)
        for members in self.cluster.members.values():
            yield from Progress(self.cluster, self.prices, list(members.values())).faults()

    def faults_of_rollout(self, workload: Key) -> Iterator[str]:
        """At rest, for a workload whose plain twin has finished its rollout."""
        if member := self.cluster.member_of(workload):
            members = list(self.cluster.siblings(member).values())
            yield from Progress(self.cluster, self.prices, members).faults_of_rollout(member)

    def rest(self) -> None:
        """The cluster has settled, so what has ended is no longer a cause."""
        for rule in (self.prices, self._causes, self._quotas):
            rule.forget_ended()
        for member in self.cluster.all_members():
            self._restarts.lower_level(member)
            self._restarts.update(member, is_at_rest=True)

    def _update(self, *members: Member) -> None:
        for member in members:
            self._causes.update(member)
            self._restarts.update(member)

    def _pod_changed(self, body: Json, *, is_gone: bool) -> Iterator[str]:
        old, new = self.cluster.put_pod(body, is_gone=is_gone)
        pod = new or old
        if pod is None or (member := self.cluster.member_of(pod.workload)) is None:
            return
        self._causes.pod_changed(member, old, new)
        if any(
            each.get("reason") == "PreemptionByScheduler"
            for each in body.get("status", {}).get("conditions", ())
        ):
            self.note_deletion(pod.uid)
        is_deleted = is_gone or "deletionTimestamp" in body["metadata"]
        if old and old.is_running and is_deleted and not old.is_terminating:
            yield from self._restarts.pod_ended(member, old)
        elif old and not is_deleted and (new is None or (old.is_ready and not new.is_ready)):
            self._restarts.lower_level(member)
        self._update(member)
        if new and new.node and not (old and old.node):
            is_expected = not any(self._causes.has(fact, member) for fact in ("grown", "admission"))
            yield from self._quotas.pod_bound(new, member, is_expected=is_expected)
