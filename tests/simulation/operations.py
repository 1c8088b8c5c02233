"""The twin test's everyday operations, on the simulated cluster. A crashed controller is its outage."""

from swarmbid.kube.objects import key_of
from tests.simulation.kubernetes import CAPACITY_LABEL, is_users, workload_of
from tests.simulation.server import clone


class Operations:
    def __init__(self, server, rng, invariants):
        self._server, self._rng, self._invariants = server, rng, invariants
        self._earlier = {}  # by Deployment: its template before the last change
        self._deleted = []

    def act(self):
        on_workloads = (self.restart, self.undo, self.edit, self.scale, self.resize, self.suspend)
        on_objects = (self.delete, self.recreate, self.restore)
        self._rng.choice((*on_workloads, *on_objects, self.cordon, self.drain, self.relabel))()

    def calm_down(self):
        for node in self._server.all("Node"):
            self._set_node(node, node["metadata"]["name"], unschedulable=False)

    def restart(self):
        def edit(template):
            template["metadata"].setdefault("annotations", {})["restartedAt"] = str(self._server.version)

        self._edit_template(self._any("Deployment"), edit)

    def edit(self):
        def edit(template):
            template["spec"]["containers"][0]["resources"]["requests"]["cpu"] = str(self._rng.randint(1, 3))

        self._edit_template(self._any("Deployment", referenced=True), edit)

    def undo(self):
        if (deployment := self._any("Deployment", referenced=True)) and key_of(deployment) in self._earlier:
            earlier = self._earlier[key_of(deployment)]
            self._edit_template(deployment, lambda template: template.update(earlier))

    def scale(self):
        if workload := self._any("Deployment", "Job", referenced=True):
            field = "parallelism" if workload["kind"] == "Job" else "replicas"
            self._set(workload, **{field: self._rng.randint(0, 2)})

    def resize(self):
        def edit(pod):
            pod["spec"]["containers"][0]["resources"]["requests"]["cpu"] = str(self._rng.randint(1, 3))

        if (pod := self._any("Pod")) and "nodeName" in pod["spec"]:
            self._server.change("Pod", key_of(pod), edit)

    def suspend(self):
        if job := self._any("Job"):
            self._set(job, suspend=not job["spec"].get("suspend"))

    def delete(self):
        if workload := self._any("Deployment", "Job"):
            self._invariants.note_deletion(workload)
            self._server.delete(workload["kind"], key_of(workload))
            self._deleted += [workload] if is_users(workload) else []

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
            for kind in ("Pod", "ReplicaSet", "Deployment", "Job")
            for body in self._server.all(kind)
            if body["metadata"]["name"].startswith(prefixes)
        ]
        workloads = {body["metadata"]["name"] for body in saved if body["kind"] == "Deployment"}
        for body in (app, *saved):
            self._server.delete(body["kind"], key_of(body))
        for body in (*saved, app):
            if body["kind"] != "ReplicaSet" and (body["kind"] != "Pod" or workload_of(body) in workloads):
                self._server.create(_as_backed_up(body))
        self._invariants.may_move.add(app["metadata"]["name"])

    def cordon(self, node=None):
        node = node or self._any("Node")
        self._set_node(node, node["metadata"]["labels"][CAPACITY_LABEL], unschedulable=True)

    def drain(self):
        self.cordon(node := self._any("Node"))
        for pod in self._server.all("Pod"):
            if pod["spec"].get("nodeName") == node["metadata"]["name"]:
                self._server.delete("Pod", key_of(pod))

    def relabel(self):
        self._set_node(self._any("Node"), self._any("Node")["metadata"]["name"])

    def _set_node(self, node, capacity, **spec):
        def edit(body):
            body["metadata"]["labels"][CAPACITY_LABEL] = capacity
            body["spec"].update(spec)

        if spec.get("unschedulable") or capacity != node["metadata"]["labels"][CAPACITY_LABEL]:
            self._invariants.may_move.add(node["metadata"]["labels"][CAPACITY_LABEL])
        self._server.change("Node", key_of(node), edit)

    def _edit_template(self, deployment, edit):
        if deployment:
            self._earlier[key_of(deployment)] = template = clone(deployment["spec"]["template"])
            edit(template := clone(template))
            self._set(deployment, template=template)

    def _set(self, workload, **spec):
        self._invariants.note_edit(workload)
        self._server.change(workload["kind"], key_of(workload), lambda body: body["spec"].update(spec))

    def _any(self, *kinds, referenced=False):
        found = [body for kind in kinds for body in self._server.all(kind)]
        return self._rng.choice([body for body in found if is_users(body) or not referenced] or [None])


def _as_backed_up(body):
    body = clone(body)
    body.pop("status", None)
    body["metadata"].pop("ownerReferences", None)
    body["spec"].pop("nodeName", None)
    return body
