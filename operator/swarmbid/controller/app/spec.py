"""An app's spec, parsed once for each generation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pydantic import ValidationError

from swarmbid.api.app import AppSpec, Microservice
from swarmbid.api.errors import problems
from swarmbid.api.reasons import Reason
from swarmbid.auction.model.problem import Call
from swarmbid.controller.informers import Informers
from swarmbid.kube.objects import Json, Key, digest
from swarmbid.scheduling.demands import calls_of, demand_for
from swarmbid.scheduling.resolve import Resolved, Unplaceable, resolve
from swarmbid.state.apps import App


@dataclass(frozen=True, slots=True)
class ParsedSpec:
    generation: int
    spec: AppSpec | None
    fault: Unplaceable | None
    rules_digests: Mapping[str, str]
    spec_digests: Mapping[str, str]
    limited_calls: Sequence[Call] = ()
    _resolved: dict[str, tuple[int, Resolved]] = field(default_factory=dict)

    @classmethod
    def of(cls, app: App) -> "ParsedSpec":
        try:
            spec = AppSpec.model_validate(app.spec)
        except ValidationError as error:
            fault = Unplaceable(Reason.InvalidSpec, "; ".join(problems(error, AppSpec)))
            return cls(app.generation, None, fault, {}, {})
        limited = tuple(call for call in calls_of(spec) if call.max_latency is not None)
        rules = {each.name: _rules_digest(each, spec, limited) for each in spec.microservices}
        written = {each["name"]: _spec_digest(each) for each in app.spec["microservices"]}
        return cls(app.generation, spec, None, rules, written, limited)

    def resolved(self, microservice: Microservice, app: Key, informers: Informers) -> Resolved:
        """Raises Unplaceable. Without a `workloadRef`, only a changed dependency can change the result."""
        if microservice.workload_ref:
            return resolve(microservice, app, informers)
        name, version = microservice.name, informers.dependencies_version
        if name not in self._resolved or self._resolved[name][0] != version:
            self._resolved[name] = version, resolve(microservice, app, informers)
        return self._resolved[name][1]


def _spec_digest(written: Json) -> str:
    """New calls are no reason to run a finished Job again."""
    return digest({key: value for key, value in written.items() if key != "calls"})


def _rules_digest(microservice: Microservice, spec: AppSpec, limited: Sequence[Call]) -> str:
    demand = demand_for(microservice, {}, 0)
    groups = [
        [sorted(group) for group in rule if demand.name in group] for rule in (spec.colocate, spec.spread)
    ]
    limits = sorted(
        [call.caller, call.callee, call.max_latency]
        for call in limited
        if demand.name in (call.caller, call.callee)
    )
    # Without limits the digest is that of earlier releases.
    return digest(
        [demand.location, demand.max_latency, demand.min_bandwidth, demand.selector, groups, *limits]
    )
