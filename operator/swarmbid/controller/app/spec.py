"""An app's spec, parsed once for each generation."""

from collections.abc import Mapping
from dataclasses import dataclass

from pydantic import ValidationError

from swarmbid.api.app import AppSpec, Microservice
from swarmbid.api.errors import problems
from swarmbid.api.reasons import Reason
from swarmbid.kube.objects import digest
from swarmbid.scheduling.resolve import Unplaceable, demand_for
from swarmbid.state.apps import App


@dataclass(frozen=True, slots=True)
class ParsedSpec:
    generation: int
    spec: AppSpec | None
    fault: Unplaceable | None
    rules_digests: Mapping[str, str]
    spec_digests: Mapping[str, str]

    @classmethod
    def of(cls, app: App) -> "ParsedSpec":
        try:
            spec = AppSpec.model_validate(app.spec)
        except ValidationError as error:
            fault = Unplaceable(Reason.InvalidSpec, "; ".join(problems(error, AppSpec)))
            return cls(app.generation, None, fault, {}, {})
        rules = {each.name: _rules_digest(each, spec) for each in spec.microservices}
        written = {each["name"]: digest(each) for each in app.spec["microservices"]}
        return cls(app.generation, spec, None, rules, written)


def _rules_digest(microservice: Microservice, spec: AppSpec) -> str:
    demand = demand_for(microservice, {}, 0)
    groups = [
        [sorted(group) for group in rule if demand.name in group] for rule in (spec.colocate, spec.spread)
    ]
    return digest([demand.location, demand.max_latency, demand.min_bandwidth, demand.selector, groups])
