"""What must hold of swarmbid's side, compared with the plain one. The judge has all other rules."""

from collections.abc import Iterator

from hack.cluster.api import Json
from hack.cluster.objects import is_true
from hack.judge.cluster import can_run, key_of
from hack.twin.operations import Workload
from hack.twin.side import PlainSide
from hack.twin.swarmbid_side import SwarmbidSide


def differences(plain: PlainSide, ours: SwarmbidSide) -> Iterator[str]:
    """Once a step has settled."""
    for of in ours.mode.workloads.values():
        if not ours.mode.is_hard:  # Where room is scarce, the two sides give it to different pods.
            yield from _readiness(plain, ours, of)
        plain_workload, our_workload = plain.workload(of) or {}, ours.workload(of) or {}
        failed, plain_failed = (
            body.get("status", {}).get("failed", 0) for body in (our_workload, plain_workload)
        )
        if failed > plain_failed:
            yield f"failed: {failed} pods of the Job {of.name} have failed"
        if our_workload and _is_rolled_out(plain_workload):
            yield from ours.audit.judge.faults_of_rollout(key_of(our_workload))


def _readiness(plain: PlainSide, ours: SwarmbidSide, of: Workload) -> Iterator[str]:
    plain_ready, our_ready = (sum(map(is_true, side.pods(of.name))) for side in (plain, ours))
    if our_ready < plain_ready:
        yield f"ready: {of.name} has {our_ready} Ready pods, and its plain twin has {plain_ready}"
    for side in (plain, ours):
        workload, pods = side.workload(of), side.pods(of.name)
        if len(pods) != (can_run(workload) if workload else 0) or not all(map(is_true, pods)):
            yield f"unsettled: {of.name} in {side.namespace} has pods missing, waiting or left over"


def _is_rolled_out(workload: Json) -> bool:
    if workload.get("kind") not in ("Deployment", "StatefulSet"):
        return False
    counts = {workload["status"].get(name, 0) for name in ("replicas", "updatedReplicas", "readyReplicas")}
    return counts == {workload["spec"]["replicas"]}
