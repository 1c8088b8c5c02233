"""Has the API server try a pod of a microservice, without creating it."""

from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json
from swarmbid.kube.resources import PODS, Write
from swarmbid.workloads.dry_run import PodDryRun, dry_run_key, template_pod, trimmed, with_owner
from swarmbid.workloads.microservice import Resolved
from swarmbid.workloads.owned import Owned
from swarmbid.workloads.referenced import Referenced


async def dry_run_pod(
    api: Api, app: Owned, resolved: Resolved, ownership: Owned | Referenced, now: float
) -> PodDryRun:
    """A webhook may look the pod's made-up owner up and fail, so then it is tried without one too."""
    namespace, key = app.app[0], dry_run_key(resolved, app.priority_class)

    async def attempt(pod: Json) -> PodDryRun:
        try:
            admitted = await api.send(Write("create", PODS, (namespace, ""), pod, dry_run=True))
        except ApiError as error:
            is_unanswered = not (error.is_refusal or error.is_outdated)
            return PodDryRun(key, now, None, str(error), is_unanswered, now if error.is_refusal else None)
        return PodDryRun(key, now, trimmed(admitted["spec"]))

    bare = template_pod(namespace, resolved, ownership)
    first = await attempt(with_owner(bare, resolved))
    if "admission webhook" in first.error and (second := await attempt(bare)).spec:
        return second
    return first
