"""An app's spec, parsed once for each generation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pydantic import ValidationError

from swarmbid.api.app import AppSpec, Microservice
from swarmbid.api.errors import problems
from swarmbid.api.reasons import Reason
from swarmbid.auction.model.problem import Call
from swarmbid.kube.objects import Json, Key, Lookup, digest
from swarmbid.scheduling.demands import calls_of, demand_for
from swarmbid.state.apps import App
from swarmbid.workloads.microservice import Resolved
from swarmbid.workloads.resolve import Unplaceable, resolve


@dataclass(frozen=True, slots=True)
class ParsedSpec:
    generation: int
    spec: AppSpec | None
    fault: Unplaceable | None = None
    microservices: Mapping[str, Microservice] = field(default_factory=dict)
    rules_digests: Mapping[str, str] = field(default_factory=dict)
    spec_digests: Mapping[str, str] = field(default_factory=dict)
    limited_calls: Sequence[Call] = ()
    _resolved: dict[str, tuple[int, Resolved]] = field(default_factory=dict)

    @classmethod
    def of(cls, app: App, spec: AppSpec | None = None) -> "ParsedSpec":
        """Pass `spec` if it has been validated already."""
        try:
            spec = spec or AppSpec.model_validate(app.spec)
        except ValidationError as error:
            return cls(
                app.generation, None, Unplaceable(Reason.InvalidSpec, "; ".join(problems(error, AppSpec)))
            )
        by_name = {microservice.name: microservice for microservice in spec.microservices}
        limited = tuple(call for call in calls_of(spec) if call.max_latency is not None)
        rules = {name: _rules_digest(microservice, spec, limited) for name, microservice in by_name.items()}
        digests = {written["name"]: _spec_digest(written) for written in app.spec["microservices"]}
        return cls(app.generation, spec, None, by_name, rules, digests, limited)

    def is_allocated(self, app: App, name: str) -> bool:
        """Whether the microservice's allocation is for this spec of it."""
        assignment = app.claim.assignments.get(name)
        return assignment is not None and assignment.spec_digest == self.spec_digests[name]

    def resolved(self, microservice: Microservice, app: Key, lookup: Lookup, version: int) -> Resolved:
        """For an `image` or a `template`. Only a new `version` of the lookup can change the result."""
        name = microservice.name
        if name not in self._resolved or self._resolved[name][0] != version:
            self._resolved[name] = version, resolve(microservice, app, lookup)
        return self._resolved[name][1]


def _spec_digest(written: Json) -> str:
    """New calls are no reason to run a finished microservice again."""
    return digest({key: value for key, value in written.items() if key != "calls"})


def _rules_digest(microservice: Microservice, spec: AppSpec, limited: Sequence[Call]) -> str:
    demand, name = demand_for(microservice, {}, 0), microservice.name
    groups = [[sorted(group) for group in rule if name in group] for rule in (spec.colocate, spec.spread)]
    limits = sorted([c.caller, c.callee, c.max_latency] for c in limited if name in (c.caller, c.callee))
    # Without limits the digest is that of earlier releases.
    return digest(
        [demand.location, demand.max_latency, demand.min_bandwidth, demand.selector, groups, *limits]
    )
