"""Replays hourly terms through the auction and the rule that the controller rebalances by.

One microservice weighs only that term. Each hour it learns the hour's values, may move, and then pays them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import fsum
from typing import Literal

from swarmbid.auction.explain.saving import RebalanceRule, saving_of
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Attributes, Demand, Request, Terms
from swarmbid.auction.protocol.in_process import hold_auction
from swarmbid.experiments.hourly_terms import HourlyTerms

Term = Literal["energy", "price"]

REBALANCE, HOURLY, NEVER, BEST_FIXED = "rebalance", "best every hour", "never moving", "best single site"
_HOUR = 3600.0
_NOTHING = Attributes(0.0, 0.0, 0.0, 0.0)
_DEMAND = Demand("service", {"cpu": 1000})


@dataclass(frozen=True, slots=True)
class Course:
    """Where one policy runs the microservice, and what it pays there, hour by hour."""

    capacities: Sequence[str]
    values: Sequence[float]

    @property
    def mean(self) -> float:
        return fsum(self.values) / len(self.values)

    @property
    def moves(self) -> int:
        return sum(before != after for before, after in pairwise(self.capacities))


def replay(terms: HourlyTerms, term: Term, rule: RebalanceRule) -> Mapping[str, Course]:
    """By policy. The best single site is known only in hindsight."""
    columns, hours = range(len(terms.capacities)), len(terms.times)
    rebalanced = list(_rebalanced(terms, term, rule))
    choices = {
        REBALANCE: rebalanced,
        HOURLY: [min(columns, key=row.__getitem__) for row in terms.values],
        NEVER: rebalanced[:1] * hours,
        BEST_FIXED: [min(columns, key=lambda column: fsum(row[column] for row in terms.values))] * hours,
    }
    return {
        policy: Course(
            [terms.capacities[column] for column in chosen],
            [row[column] for row, column in zip(terms.values, chosen, strict=True)],
        )
        for policy, chosen in choices.items()
    }


def _rebalanced(terms: HourlyTerms, term: Term, rule: RebalanceRule) -> Iterator[int]:
    market, request = Market(), Request("replay", (_DEMAND,), weights=replace(_NOTHING, **{term: 1.0}))
    home, moved_at = None, 0
    for hour, row in enumerate(terms.values):
        if home is None or not rule.stay_left((hour - moved_at) * _HOUR):
            for name, value in zip(terms.capacities, row, strict=True):
                market.put(Terms(name, False, "", replace(_NOTHING, **{term: value}), 0.0, {}, {}))
            current = replace(request, demands=(replace(_DEMAND, kept=home),))
            if home is None or rule.could_pay(market, current, request):
                result = hold_auction(market, request)
                allocation = result.verdict.allocation or {}
                if home is None or rule.pays(saving_of(market, current, result.announcement, allocation)):
                    home, moved_at = allocation[_DEMAND.name], hour
        yield terms.capacities.index(home)
