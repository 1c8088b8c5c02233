"""The simulated API server: versioned objects with conditional writes, and a stream of their changes."""

import itertools
from collections import defaultdict

import jsonpatch
import orjson

from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import is_deleting, key_of, timestamp, uid_of
from tests.simulation.admission import Admission

_GRACE_SECONDS = 3
_DEFAULT_STRATEGY = {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": "25%", "maxUnavailable": "25%"}}


def clone(value):
    return orjson.loads(orjson.dumps(value))


class Server:
    """Stored objects are never changed in place."""

    def __init__(self, loop, rng, stop_time=0):
        """`stop_time` is the seconds for which a pod is Terminating."""
        self.objects = defaultdict(dict)
        self.version = 1
        self.admission, self.stop_time = Admission(self, loop), stop_time
        self.observers = defaultdict(list)  # by kind; each is called with the old and the new object
        self._loop, self._rng = loop, rng
        self._serials = itertools.count()

    def all(self, kind):
        return list(self.objects[kind].values())

    def get(self, kind, key):
        return self.objects[kind].get(key)

    def create(self, body):
        if key_of(body) in self.objects[body["kind"]]:
            raise ApiError(409, "already exists")
        body = clone(body)
        if body["kind"] == "Deployment":
            body["spec"].setdefault("strategy", _DEFAULT_STRATEGY)
        uid = f"{self._rng.getrandbits(32):08x}-{next(self._serials)}"
        body["metadata"] |= {
            "uid": uid,
            "generation": 1,
            "creationTimestamp": timestamp(self._loop.wall_clock()),
        }
        return self._store(None, body)

    def change(self, kind, key, edit):
        """Applies `edit` to a copy of the object, if there is one."""
        if (old := self.get(kind, key)) is None:
            return None
        new = clone(old)
        edit(new)
        if new == old:
            return old
        is_binding = kind == "Pod" and old["spec"].get("nodeName") != new["spec"].get("nodeName")
        new["metadata"]["generation"] += new.get("spec") != old.get("spec") and not is_binding
        return self._store(old, new)

    def delete(self, kind, key):
        """A pod that has a node is only marked. Its kubelet removes it."""
        body = self.get(kind, key)
        if not (body and kind == "Pod" and "nodeName" in body["spec"]):
            self.remove(kind, key)
        elif not is_deleting(body):
            ends = timestamp(self._loop.wall_clock() + _GRACE_SECONDS)
            self.change(kind, key, lambda pod: pod["metadata"].update(deletionTimestamp=ends))

    def remove_pod(self, pod):
        if (found := self.get("Pod", key_of(pod))) and uid_of(found) == uid_of(pod):
            self.remove("Pod", key_of(pod))

    def remove(self, kind, key):
        if old := self.objects[kind].pop(key, None):
            self.version += 1
            self._tell(
                kind, old | {"metadata": old["metadata"] | {"resourceVersion": str(self.version)}}, None
            )

    def carry_out(self, write):
        kind, body = write.resource.kind, write.body
        if write.verb == "create" and not write.subresource:
            body = self.admission.admit(body) if kind == "Pod" else body
            return body if kind == "Event" or write.dry_run else self.create(body)
        if (old := self.get(kind, write.key)) is None:
            raise ApiError(404, "not found")
        for field, expected in _preconditions(write).items():
            if old["metadata"][field] != expected:
                raise ApiError(409, f"its {field} has changed")
        if write.subresource == "eviction":
            self.admission.check_eviction(old)
        if write.verb == "delete" or write.subresource == "eviction":
            self.delete(kind, write.key)
            return {}
        if write.verb == "update":
            part = write.subresource or "spec"
            return self.change(kind, write.key, lambda new: new.update({part: clone(body[part])}))
        if kind == "Pod" and isinstance(body, dict) and _changes_pin(old, body):
            raise ApiError(422, "a pod's nodeSelector may only be added to")
        return self.change(kind, write.key, lambda new: _patch(new, clone(body)))

    def _store(self, old, new):
        self.version += 1
        new["metadata"]["resourceVersion"] = str(self.version)
        self.objects[new["kind"]][key_of(new)] = new
        self._tell(new["kind"], old, new)
        return new

    def _tell(self, kind, old, new):
        for observer in list(self.observers[kind]):
            observer(old, new)


def _changes_pin(pod, patch):
    """Two controllers may send one pod to different shares."""
    before = pod["spec"].get("nodeSelector", {})
    return any(before.get(k, v) != v for k, v in patch.get("spec", {}).get("nodeSelector", {}).items())


def _preconditions(write):
    if isinstance(write.body, list):
        return {"uid": write.body[0]["value"]}
    given = write.body.get("deleteOptions", write.body).get("preconditions") or write.body.get("metadata", {})
    return {field: given[field] for field in ("uid", "resourceVersion") if field in given}


def _patch(target, patch):
    if isinstance(patch, list):
        for step in patch:
            # The API server takes a test for null to mean that the field is missing.
            if step["op"] == "test" and step["value"] is None:
                if jsonpatch.JsonPointer(step["path"]).resolve(target, None) is not None:
                    raise ApiError(422, f"{step['path']} is set")
            else:
                try:
                    jsonpatch.apply_patch(target, [step], in_place=True)
                except (jsonpatch.JsonPatchTestFailed, jsonpatch.JsonPatchConflict) as error:
                    raise ApiError(422, str(error)) from error
        return
    for name, value in patch.items():
        if value is None or name == "schedulingGates":  # swarmbid's is the only gate here
            target.pop(name, None)
        elif name.startswith("$deleteFromPrimitiveList/"):  # each such list has one item here
            target.pop(name.partition("/")[2], None)
        elif name == "ownerReferences":  # They are merged by UID.
            named = {reference["uid"] for reference in value}
            kept = [reference for reference in target.get(name, ()) if reference["uid"] not in named]
            target[name] = kept + [reference for reference in value if "$patch" not in reference]
        elif isinstance(value, dict) and value.pop("$patch", None) == "replace":
            target[name] = value
        elif isinstance(value, dict):
            _patch(target.setdefault(name, {}), value)
        else:
            target[name] = value
