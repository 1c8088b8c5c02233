"""A StatefulSet's replicas have ordinals and claims of their own, and move one at a time."""

from dataclasses import replace

from swarmbid.kube.objects import Json, dig, status_of
from swarmbid.kube.resources import Resource
from swarmbid.workloads.kind import Kind
from swarmbid.workloads.microservice import Observed
from swarmbid.workloads.pods import Pod, PodState
from swarmbid.workloads.workload import WorkloadInfo

_REVISION = "controller-revision-hash"


class StatefulSet(Kind):
    resource = Resource("apps/v1", "StatefulSet", "statefulsets")
    spec_fields = ("replicas", "minReadySeconds", "ordinals", "volumeClaimTemplates")

    def parse(self, body: Json) -> WorkloadInfo:
        status = status_of(body)
        is_observed = status.get("observedGeneration") == body["metadata"].get("generation")
        revisions = (status.get("currentRevision"), status.get("updateRevision")) if is_observed else ()
        return replace(super().parse(body), status={"revisions": list(filter(None, revisions))})

    def claim_templates(self, workload: WorkloadInfo) -> dict[str, Json]:
        claims = workload.spec.get("volumeClaimTemplates") or ()
        return {dig(claim, "metadata", "name"): claim for claim in claims}

    def replica_claims(self, workload: WorkloadInfo, replicas: int) -> list[dict[str, Json]]:
        templates, first = self.claim_templates(workload), _first_ordinal(workload)
        pods = (f"{workload.key[1]}-{ordinal}" for ordinal in range(first, first + replicas) if templates)
        return [{f"{name}-{pod}": template for name, template in templates.items()} for pod in pods]

    def replica_of(self, pod: Pod, workload: WorkloadInfo) -> int | None:
        ordinal = pod.key[1].rpartition("-")[2]
        return int(ordinal) - _first_ordinal(workload) if ordinal.isdecimal() else None

    def version_of(self, state: PodState) -> object:
        return state.labels.get(_REVISION)

    def stuck_pods(self, observed: Observed) -> int:
        """Those of a new revision that was failing before the move. Evicted pods come back with it too."""
        assignment = observed.assignment
        revisions = observed.workload.status["revisions"] if observed.workload else []
        if len(set(revisions)) < 2 or (assignment.ready_before_move or 0) >= assignment.replicas:
            return 0
        return sum(not s.ready for s in observed.pods if s.labels.get(_REVISION) == revisions[-1])

    def is_stale(self, state: PodState, workload: WorkloadInfo) -> bool:
        """It replaces a pod of an abandoned revision only once that is Ready, which a gated pod never is."""
        revision, wanted = state.labels.get(_REVISION), workload.status["revisions"]
        return bool(state.gated and wanted and revision is not None and revision not in wanted)


def _first_ordinal(workload: WorkloadInfo) -> int:
    return dig(workload.spec, "ordinals", "start") or 0
