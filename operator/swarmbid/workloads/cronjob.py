"""A CronJob takes room only while one of its Jobs runs."""

from dataclasses import replace

from swarmbid.kube.objects import Json, uid_of
from swarmbid.kube.resources import Resource
from swarmbid.workloads.job import BatchKind, Job, cron_job_of
from swarmbid.workloads.microservice import Observed
from swarmbid.workloads.workload import WorkloadInfo


class CronJob(BatchKind):
    resource = Resource("batch/v1", "CronJob", "cronjobs")
    template_path = ("spec", "jobTemplate", "spec", "template")
    spec_fields = ()
    pod_owner = Job.resource
    has_runs = may_be_unreadable = True

    def parse(self, body: Json) -> WorkloadInfo:
        return replace(super().parse(body), replicas=0)

    def workload_above(self, pod_owner: Json) -> str | None:
        return cron_job_of(pod_owner) or uid_of(pod_owner)

    def is_ready(self, observed: Observed, replicas: int, *, wants_pods: bool) -> bool:
        """Its runs come and go, and `ChangePending` reports one that waits."""
        return True
