"""Every restart has a cause, a move keeps as many pods Ready as there were, and disruption budgets hold."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from hack.judge.causes import Causes
from hack.judge.cluster import Cluster, Member, can_run
from hack.judge.pods import Pod


@dataclass
class _Level:
    """How many pods a microservice must keep."""

    ready: int = 0
    running: int = 0


class Restarts:
    def __init__(self, cluster: Cluster, causes: Causes) -> None:
        self._cluster, self._causes = cluster, causes
        self._levels: dict[Member, _Level] = defaultdict(_Level)
        self.ended_by_users: set[str] = set()  # UIDs

    def update(self, member: Member, *, is_at_rest: bool = False) -> None:
        """During a move the old and the new pods run together, which must not raise the level."""
        level, wanted, now = self._levels[member], self._cluster.wanted(member), self._count(member)
        has_risen = now.ready > level.ready or now.running > level.running
        is_moving = len({pod.owner.get("uid") for pod in self._cluster.pods_of(member)}) > 1
        if has_risen and not is_moving and (is_at_rest or not self._causes.is_disturbed(member)):
            level.ready, level.running = max(level.ready, now.ready), max(level.running, now.running)
        level.ready, level.running = min(level.ready, wanted), min(level.running, wanted)

    def lower_level(self, member: Member) -> None:
        """It has lost a pod for which no replacement was due."""
        level, now = self._levels[member], self._count(member)
        level.ready, level.running = min(level.ready, now.ready), min(level.running, now.running)

    def pod_ended(self, member: Member, pod: Pod) -> Iterator[str]:
        """For a pod that ran, as it was just before its deletion began."""
        cluster, causes = self._cluster, self._causes
        if self._needs_no_replacement(member, pod):
            self.lower_level(member)
            return
        level, now = self._levels[member], self._count(member)
        lost = level.ready - now.ready if pod.is_ready else level.running - now.running
        is_outdated = causes.has("outdated", pod.uid) and not cluster.is_batch(member)
        if is_outdated and self._rollout_may_end(member, pod, lost):
            if not (cluster.is_rolling(member) and pod.is_ready):
                self.lower_level(member)
            return
        has_cause = is_outdated or causes.has("shrunk", member) or self._is_excess(member, pod)
        has_cause = has_cause or (member.may_move and causes.allows_move(member, pod))
        if lost <= 0 and not cluster.is_batch(member) and (has_cause or causes.take_rebalancing(member, pod)):
            return
        for budget in cluster.budgets_of(pod) if lost > 0 else ():
            if now.ready < budget["spec"]["minAvailable"]:
                yield f"budget: {pod.name} has ended, and {now.ready} pods of {member} are Ready"
        # A pod whose node has joined a drained capacity is evicted, as a drain of that node would do it.
        may_lack = max(self._may_lack(member), len(cluster.homes_of(pod)) > 1)
        if has_cause and not cluster.is_batch(member) and (not pod.is_ready or lost <= may_lack):
            return
        if causes.take_preemption(member, pod):
            self.lower_level(member)
        elif has_cause and not cluster.is_batch(member):
            yield f"dip: {pod.name} has ended, and {member} has {now.ready} Ready pods of {level.ready}"
        else:
            yield f"restart: {pod.name} of {member} has ended without a cause"

    def _needs_no_replacement(self, member: Member, pod: Pod) -> bool:
        cluster, workload = self._cluster, self._cluster.workload(member)
        if pod.uid in self.ended_by_users or not workload or cluster.is_orphan(pod):
            return True
        if (limit := member.spec.get("runningTime")) and cluster.now - member.created_at >= int(limit[:-1]):
            return True
        if member.is_own and not pod.was_gated and self._causes.has("admission", member):
            return True  # Admission has made it too large for the room that it had.
        if not cluster.is_batch(member):
            return False
        job = next((run for run in cluster.runs(member) if run["metadata"]["uid"] == pod.owner["uid"]), None)
        others = sum(other.owner == pod.owner for other in cluster.pods_of(member))
        return job is None or others >= can_run(job) or self._causes.has("shrunk", member)

    def _is_excess(self, member: Member, pod: Pod) -> bool:
        """An own Deployment's further pods start without a gate, and go again if they get no room."""
        is_growing = self._causes.has("grown", member) or self._causes.has("short", member)
        return member.is_own and not pod.was_gated and is_growing

    def _rollout_may_end(self, member: Member, pod: Pod, lost: int) -> bool:
        """Whether plain Kubernetes would have ended the pod too."""
        cluster = self._cluster
        if not cluster.is_rolling(member):
            return True
        # swarmbid writes the strategy of an own Deployment, so a default one's is taken instead.
        wanted, now = cluster.wanted(member), self._count(member)
        unavailable = wanted // 4 if member.is_own else cluster.allowance(member, "maxUnavailable")
        if member.is_own and self._is_blocked(member):
            unavailable = max(unavailable, 1)
        if not pod.is_ready:
            return lost <= 0 or len(cluster.pods_of(member)) >= wanted - unavailable
        return lost <= 0 or now.ready >= wanted - unavailable

    def _may_lack(self, member: Member) -> int:
        """How many pods a move may end before their replacements are Ready."""
        cluster = self._cluster
        volumes = cluster.template(member)["spec"].get("volumes", ())
        if any("persistentVolumeClaim" in volume for volume in volumes):
            return cluster.wanted(member)
        in_rollout = cluster.allowance(member, "maxUnavailable") if self._causes.has("rollout", member) else 0
        return max(in_rollout, int(self._is_blocked(member) or not cluster.is_rolling(member)))

    def _is_blocked(self, member: Member) -> bool:
        """Whether a new pod could not start beside the old ones."""
        return self._causes.has("unschedulable", member) or self._causes.has("refused", member)

    def _count(self, member: Member) -> _Level:
        pods = self._cluster.pods_of(member)
        return _Level(sum(pod.is_ready for pod in pods), sum(pod.is_running for pod in pods))
