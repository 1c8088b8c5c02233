"""Every kind that a microservice can be. `make generate` copies the list to the CRD and the chart's RBAC."""

from swarmbid.kube.objects import Json, dig
from swarmbid.workloads.cronjob import CronJob
from swarmbid.workloads.deployment import DEPLOYMENT
from swarmbid.workloads.job import Job
from swarmbid.workloads.kind import Kind
from swarmbid.workloads.statefulset import StatefulSet

_JOB = Job()

KINDS: dict[str, Kind] = {kind.name: kind for kind in (DEPLOYMENT, StatefulSet(), _JOB, CronJob())}


def kind_for(template: Json) -> Kind:
    """The kind that swarmbid makes to run this pod template."""
    return _JOB if dig(template, "spec", "restartPolicy") in ("Never", "OnFailure") else DEPLOYMENT


def pod_template_of(workload: Json) -> Json:
    return KINDS[workload["kind"]].template_of(workload)


def kind_names(conjunction: str, suffix: str = "", group: str | None = None) -> str:
    """For messages, as in "A, B or C"."""
    *others, last = (name + suffix for name, kind in KINDS.items() if group in (None, kind.resource.group))
    return f"{', '.join(others)} {conjunction} {last}" if others else last
