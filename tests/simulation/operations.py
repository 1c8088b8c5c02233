"""Everyday operations on workloads and pods, as in the twin test. A crashed controller is its outage."""

from hack.cluster import objects
from swarmbid.kube.objects import is_deleting, key_of, labels_of, owner_uid, uid_of
from tests.simulation.controllers import child
from tests.simulation.nodes import NEVER_READY, NEVER_STARTS
from tests.simulation.server import clone
from tests.simulation.users import NAMESPACE


def is_users(workload):
    """An app's own workloads have its label, even after a restore has dropped their owner."""
    return "swarmbid.io/app" not in labels_of(workload)


class Operations:
    def __init__(self, server, rng, judge):
        self._server, self._rng, self._judge = server, rng, judge
        self._earlier = {}  # by Deployment: its template before the last change
        self._deleted = []

    def act(self):
        on_workloads = (self.restart, self.undo, self.edit, self.release_badly, self.scale, self.scale)
        on_batches = (self.suspend, self.start_run, self.end_run)
        on_objects = (self.resize, self.delete, self.recreate, self.restore, self.add_stranger)
        self._rng.choice((*on_workloads, *on_batches, *on_objects))()

    def restart(self, deployment=None):
        def edit(template):
            annotations = template["metadata"].setdefault("annotations", {})
            annotations["kubectl.kubernetes.io/restartedAt"] = str(self._server.version)

        self.edit_template(deployment or self._any("Deployment"), edit)

    def edit(self, deployment=None, cpu=None, image="nginx"):
        def edit(template):
            (container,) = template["spec"]["containers"]
            container["image"] = f"{image}:{self._server.version}"
            container["resources"]["requests"]["cpu"] = str(cpu or self._rng.randint(1, 3))

        self.edit_template(deployment or self._any("Deployment", referenced=True), edit)

    def release_badly(self):
        self.edit(cpu=1, image=self._rng.choice((NEVER_READY, NEVER_STARTS)))

    def undo(self):
        if (deployment := self._any("Deployment", referenced=True)) and key_of(deployment) in self._earlier:
            earlier = self._earlier[key_of(deployment)]
            self.edit_template(deployment, lambda template: template.update(earlier))

    def scale(self, workload=None, count=None):
        if workload := workload or self._any("Deployment", "Job"):
            count = self._rng.randint(0, 4) if count is None else count
            self._judge.note_scale(key_of(workload), count)
            self._set(workload, **{"parallelism" if workload["kind"] == "Job" else "replicas": count})

    def resize(self):
        def edit(pod):
            pod["spec"]["containers"][0]["resources"]["requests"]["cpu"] = str(self._rng.randint(1, 3))

        if (pod := self._any("Pod")) and "nodeName" in pod["spec"] and not is_deleting(pod):
            self._server.change("Pod", key_of(pod), edit)

    def suspend(self):
        if job := self._any("Job"):
            self._set(job, suspend=not job["spec"].get("suspend"))

    def start_run(self, cron_job=None):
        if cron_job := cron_job or self._any("CronJob"):
            name, spec = (
                f"{key_of(cron_job)[1]}-{self._server.version}",
                cron_job["spec"]["jobTemplate"]["spec"],
            )
            self._server.create(child("Job", name, cron_job, spec=spec))

    def end_run(self):
        if runs := list(filter(owner_uid, self._server.all("Job"))):
            self._server.delete("Job", key_of(self._rng.choice(runs)))

    def add_stranger(self, node=None, **annotations):
        """It takes the place of the last one."""
        self.remove_strangers()
        return self.add_pod("stranger", node or self._any("Node"), 1, **annotations)

    def add_pod(self, name, node, cpu, **annotations):
        """One that no app knows."""
        pod = objects.workload(name, NAMESPACE, cpu=str(cpu))["spec"]["template"] | {"kind": "Pod"}
        pod["metadata"] |= {"namespace": NAMESPACE, "name": name, "annotations": annotations}
        pod["spec"]["nodeSelector"] = {"kubernetes.io/hostname": key_of(node)[1]}
        return self._server.create(pod | {"status": {"phase": "Pending"}})

    def remove_strangers(self):
        if pod := self._server.get("Pod", (NAMESPACE, "stranger")):
            self._server.remove_pod(pod)

    def delete(self):
        if workload := self._any("Deployment", "Job"):
            self._server.delete(workload["kind"], key_of(workload))
            self._deleted += [workload] if is_users(workload) and not owner_uid(workload) else []

    def recreate(self):
        self.delete()
        if self._deleted:
            self._server.create(_as_backed_up(self._deleted.pop(self._rng.randrange(len(self._deleted)))))

    def restore(self):
        """One app with its workloads and its Deployments' pods: new UIDs, no owners and no status."""
        if (app := self._any("MicroserviceApp")) is None:
            return
        prefixes = tuple(app["metadata"]["name"] + separator for separator in "m-")
        saved = [
            body
            for kind in ("Pod", "ReplicaSet", "Deployment", "Job", "CronJob")
            for body in self._server.all(kind)
            if body["metadata"]["name"].startswith(prefixes)
        ]
        for body in (app, *saved):
            self._judge.note_deletion(uid_of(body))
            self._server.remove(body["kind"], key_of(body))
        for body in (*saved, app):
            is_batch = "-job-" in key_of(body)[1] or (body["kind"] == "Job" and owner_uid(body))
            if not (is_batch or is_deleting(body)):
                self._server.create(_as_backed_up(body))

    def edit_template(self, deployment, edit):
        if deployment:
            self._earlier[key_of(deployment)] = template = clone(deployment["spec"]["template"])
            edit(template := clone(template))
            self._set(deployment, template=template)

    def _set(self, workload, **spec):
        self._server.change(workload["kind"], key_of(workload), lambda body: body["spec"].update(spec))

    def _any(self, *kinds, referenced=False):
        bodies = (body for kind in kinds for body in self._server.all(kind))
        found = [body for body in bodies if kinds == ("Node",) or key_of(body)[0] == NAMESPACE]
        return self._rng.choice([body for body in found if is_users(body) or not referenced] or [None])


def _as_backed_up(body):
    body = clone(body)
    body.pop("status", None)
    body["metadata"].pop("ownerReferences", None)
    body["spec"].pop("nodeName", None)
    return body | ({"status": {"phase": "Pending"}} if body["kind"] == "Pod" else {})
