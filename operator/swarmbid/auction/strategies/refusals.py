"""Corrects a cost matrix by what the agents have offered and refused."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import IntEnum

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.messages import Answer, Offer
from swarmbid.auction.model.problem import Rates
from swarmbid.auction.model.tasks import flags_of


class Restriction(IntEnum):
    """How much to restrict a capacity with fragmented room. Excluding only refused sets may never end."""

    NONE = 0  # rule out only what was refused
    SHRINK = 1  # a refuser gets no more than the load of what it could host
    CONFINE = 2  # a refuser gets one task, or a part of what it could host
    CONFINE_ALL = 3  # the same for every bidder, so that none can refuse


def with_offers(matrix: CostMatrix, offers: Mapping[int, Offer]) -> CostMatrix:
    """The matrix itself if the offers match it."""
    if not (offers := {b: offer for b, offer in offers.items() if offers_less(matrix, b, offer)}):
        return matrix
    eligible, room = matrix.eligible.copy(), {name: column.copy() for name, column in matrix.room.items()}
    refused_sets, rates = dict(matrix.refused_sets), {}
    for bidder, offer in offers.items():
        eligible[:, bidder] &= flags_of(offer.tasks, len(eligible))
        for resource, amount in offer.room.items():
            room[resource][bidder] = min(int(room[resource][bidder]), amount)
        if offer.refused_sets:
            refused_sets[bidder] = offer.refused_sets
        if quoted := _other_rates(matrix, bidder, offer):
            rates[bidder] = quoted
    matrix = replace(matrix, eligible=eligible, shareable=eligible, room=room, refused_sets=refused_sets)
    return matrix.with_rates(rates)


def offers_less(matrix: CostMatrix, bidder: int, offer: Offer) -> bool:
    """Whether the offer is worse in any way than the bidder's announced terms."""
    offers_less = offer.room or offer.refused_sets or offer.tasks != matrix.singles(bidder)
    return bool(offers_less or _other_rates(matrix, bidder, offer))


def _other_rates(matrix: CostMatrix, bidder: int, offer: Offer) -> Rates | None:
    terms = matrix.table.terms[matrix.rows[bidder]]
    if offer.quote is None:
        return None
    rates = offer.quote.rates(terms.rates)
    return rates if terms.private or rates != terms.rates else None


def with_answers(
    matrix: CostMatrix, answers: Sequence[tuple[int, Answer]], restriction: Restriction
) -> CostMatrix:
    eligible, room = matrix.eligible.copy(), {name: column.copy() for name, column in matrix.room.items()}
    refused_sets = {bidder: list(packages) for bidder, packages in matrix.refused_sets.items()}
    hostable: dict[int, int] = {}
    fragmented: set[int] = set()
    for bidder, answer in answers:
        hostable[bidder] = max(hostable.get(bidder, 0), answer.hostable, key=int.bit_count)
        if answer.accepted or not matrix.allows(bidder, answer.package):  # already known from its offer
            continue
        if answer.refused_set.bit_count() == 1:
            eligible[answer.refused_set.bit_length() - 1, bidder] = False
            continue
        refused_sets.setdefault(bidder, []).append(answer.refused_set)
        fragmented.add(bidder)
        if restriction is Restriction.SHRINK:
            for resource, column in room.items():
                if matrix.load(answer.package ^ answer.hostable, resource):
                    column[bidder] = min(int(column[bidder]), matrix.load(answer.hostable, resource))

    shareable = eligible.copy()
    if restriction >= Restriction.CONFINE:
        confined = range(len(matrix.rows)) if restriction is Restriction.CONFINE_ALL else fragmented
        for bidder in confined:
            shareable[:, bidder] &= flags_of(hostable.get(bidder, 0), len(eligible))
    exact = restriction is Restriction.NONE or (not fragmented and restriction is not Restriction.CONFINE_ALL)
    exact = exact and matrix.exact and all(answer.proven for _, answer in answers)
    return replace(
        matrix, eligible=eligible, shareable=shareable, room=room, refused_sets=refused_sets, exact=exact
    )
