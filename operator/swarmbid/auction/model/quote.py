"""What an agent says that an app would cost on its capacity. Every cost in a result derives from a quote."""

from dataclasses import dataclass
from math import fsum, isclose

from pydantic import ConfigDict, TypeAdapter, with_config

from swarmbid.auction.model.problem import Rates, Request
from swarmbid.auction.model.quantities import units

_TINY = 1e-200  # floats near 0 have too few digits to give a discount


@with_config(ConfigDict(allow_inf_nan=False))
@dataclass(frozen=True, slots=True)
class Quote:
    """The price and the energy of the whole app, for its running time."""

    size: float  # in units times hours
    price: float
    discounted_price: float
    energy: float

    @classmethod
    def of(cls, rates: Rates, request: Request) -> "Quote":
        size = fsum(units(demand) * demand.hours for demand in request.demands)
        size = size if 1e-9 < size < 1e50 else 1.0
        rates = rates.rounded()
        price = rates.price * size
        return cls(size, price, price * (1.0 - rates.discount), rates.energy * size)

    @classmethod
    def from_text(cls, text: str) -> "Quote | None":
        try:
            quote = _JSON.validate_json(text)
        except ValueError:
            return None
        return quote if quote.is_sound else None

    def to_text(self) -> str:
        return _JSON.dump_json(self).decode()

    @property
    def is_sound(self) -> bool:
        return self.size > 0 and 0 <= self.discounted_price <= self.price and self.energy >= 0

    def rates(self, published: Rates | None = None) -> Rates:
        """Each rate that matches the published one is exactly that."""
        discount = 1.0 - self.discounted_price / self.price if self.price > _TINY else 0.0
        quoted = Rates(self.price / self.size, self.energy / self.size, discount).rounded()
        if published is None:
            return quoted
        price, energy, discount = quoted.price, quoted.energy, quoted.discount
        is_same_discount = self.price <= _TINY or isclose(discount, published.discount, abs_tol=1e-12)
        return Rates(
            published.price if isclose(price, published.price, rel_tol=1e-12, abs_tol=_TINY) else price,
            published.energy if isclose(energy, published.energy, rel_tol=1e-12, abs_tol=_TINY) else energy,
            published.discount if is_same_discount else discount,
        )


_JSON = TypeAdapter(Quote)
