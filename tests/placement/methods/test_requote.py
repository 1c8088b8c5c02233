"""Private terms change under a microservice that has shares."""

import pytest

from swarmbid.auction.model.problem import Rates
from tests.placement.builders import Scene


def split(replicas=4):
    """Capacity a is private, and the cheaper of two."""
    scene = Scene(b=8).capacity("a", 2, termsFrom={"configMap": "rates"}).private_terms("a", "first")
    return scene.running({"web": {"replicas": replicas, "maxCapacities": 2}})


def raise_price(scene, digest="second", **terms):
    scene.rates["a"] = Rates(0.9, 3, 0)
    return scene.private_terms("a", digest, **terms)


def test_new_terms_reorder_the_shares_and_move_nothing():
    plan = raise_price(split()).settle()
    assert (list(plan.assignments["web"].counts.items()), plan.events) == ([("b", 2), ("a", 2)], [])


@pytest.mark.parametrize(
    "scene",
    [
        pytest.param(split, id="unchanged terms"),
        pytest.param(lambda: raise_price(split(2)), id="one share"),
        pytest.param(lambda: raise_price(split(), reason="TermsInvalid"), id="unreadable terms"),
    ],
)
def test_no_auction_is_held(scene):
    assert scene().decide().epoch is None


def test_it_asks_at_most_once_in_an_interval():
    scene = raise_price(split())
    scene.settle()
    assert scene.decide().epoch is None
    plan = raise_price(scene, "third").after(10).decide()
    assert (plan.epoch, plan.wake_after) == (None, 20)
    assert scene.after(20).decide().epoch
