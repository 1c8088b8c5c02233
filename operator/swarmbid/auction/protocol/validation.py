"""Checks a peer's message against the announcement. One that fails is treated as if it were not there."""

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.messages import LAST_STAMP, Bids, Message, Offer
from swarmbid.auction.model.problem import LARGEST_NUMBER, NOBODY
from swarmbid.auction.model.tasks import package_of
from swarmbid.auction.solvers.subset_dp import BARRED, SMALL_APP
from swarmbid.auction.strategies.refusals import with_offers


def is_valid(message: Message, sender: int, matrix: CostMatrix, max_rounds: int) -> bool:
    offer = message.offer
    packages = [*message.refused, *(offer.refused_sets if offer else ())]
    for answer in message.answers:
        if (answer.hostable | answer.refused_set) & ~answer.package or not (answer.accepted or offer):
            return False
        packages.append(answer.package if answer.accepted else answer.refused_set)
    answered = [a.package for a in message.answers]
    return (
        all(0 < package <= matrix.everything for package in (*packages, *answered))
        and len(packages) <= 2**SMALL_APP + 8 * len(matrix.tasks)
        and max(len(message.answers), len(message.proposals)) <= max_rounds
        and (offer is None or _is_valid_offer(offer, matrix))
        and _has_valid_quote(offer, sender, matrix)
        and (message.bids is None or _are_valid_bids(message.bids, offer, sender, matrix))
    )


def _is_valid_offer(offer: Offer, matrix: CostMatrix) -> bool:
    return (
        0 <= offer.tasks <= matrix.everything
        and all(resource in matrix.room and amount >= 0 for resource, amount in offer.room.items())
        and all(package.bit_count() > 1 for package in offer.refused_sets)
    )


def _has_valid_quote(offer: Offer | None, sender: int, matrix: CostMatrix) -> bool:
    """A quote below the announced terms could win over agents that those terms have kept silent."""
    terms = matrix.table.terms[matrix.rows[sender]]
    if offer is None or offer.quote is None:
        return not terms.private
    if not offer.quote.is_sound:
        return False
    rates = offer.quote.rates(terms.rates)
    return rates.is_within(terms.rates) and max(rates.price, rates.energy) <= LARGEST_NUMBER


def _are_valid_bids(bids: Bids, offer: Offer | None, sender: int, matrix: CostMatrix) -> bool:
    """Whether the sender's own bids follow from its offer. Those that it relays never outweigh the source."""
    agents = range(len(matrix.rows))
    is_well_formed = (
        len(bids.y) == len(bids.z) == len(matrix.tasks)
        and bids.s.keys() == {sender, *bids.z} - {NOBODY}
        and all(agent in agents and 0 < stamp <= LAST_STAMP for agent, stamp in bids.s.items())
        and all(abs(bid) < BARRED for bid in bids.y)
    )
    if not is_well_formed:
        return False
    bundle = [task for task, winner in enumerate(bids.z) if winner == sender]
    if not bundle:
        return True
    own = with_offers(matrix.select(np.array([sender])), {0: offer} if offer else {})
    return own.allows(0, package_of(bundle)) and all(bids.y[t] == own.costs.full[t, 0] for t in bundle)
