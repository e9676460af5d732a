"""What a worker and a store say to each other. Each `Step` is applied atomically."""

from msgspec import Struct, field

from evenbid_service.ledger.notices import MAX_NANOS, Notice, Outcome
from evenbid_service.ledger.records import Book


class Ask(Struct, gc=False):
    """A request for a grant.

    It gets `wanted_nanos` where money is plentiful. Otherwise it gets a quarter of what is free, so that
    some is left for other workers, or as much of `needed_nanos` as there is, if that is more. It gets
    nothing in place of less than `least_nanos`.
    """

    day: int
    least_nanos: int
    needed_nanos: int
    wanted_nanos: int
    lapses_in_s: float
    reserved_for_s: float = 0.0
    """With `full_hold`: how long after that its open bids stay among `reserved_nanos`."""
    reserve_nanos: int = MAX_NANOS
    """The most of `reserved_nanos` that is kept from this grant."""


class Return(Struct, gc=False):
    """The end of a grant's bidding: what it did not use, and when its last bid's window ends."""

    grant: int
    unused_nanos: int
    lapses_in_s: float


class Step(Struct):
    """Work on one campaign, done in this order: returns, lapses, notices, asks."""

    campaign: str
    returns: list[Return] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    asks: list[Ask] = field(default_factory=list)
    in_flight_nanos: float = 0.0
    """The expected cost of the worker's unreported bids whose notices are still to come."""
    delay_s: float = 1.0
    delay_observed: bool = False
    sums: dict[str, float] = field(default_factory=dict)
    """What is added to the book's `sums`."""


class Answer(Struct):
    """The books after a step, with an outcome for each notice and a grant for each ask."""

    book: Book
    now_s: float
    outcomes: list[Outcome]
    grants: list[tuple[int, int]]
    """Ids and amounts; (0, 0) is a refusal."""
