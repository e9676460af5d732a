"""The policies that a simulation compares, and the market that they meet."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.simulation.baselines import ConstantPolicy, best_constant_bid
from evenbid_solver.evaluation.simulation.learned import LearningBidder
from evenbid_solver.evaluation.simulation.setting import as_linear, has_law, opening, ready_policy
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Policy, feedback_policy, fluid_policy

POLICIES = ("objective", "table", "learning", "fluid", "feedback", "constant", "hindsight")


class Lineup:
    """Makes each named policy. Only the constant bid and hindsight are told the true market."""

    def __init__(
        self, campaign: Campaign, market: Campaign | None, schedule: Schedule, state_dir: Path | None
    ) -> None:
        if not has_law(market or campaign):
            raise EvenbidError(
                f"campaign {campaign.id!r} has no rate and price to draw auctions from; "
                "give --rate and --mean-price, or --market with a configuration that has them"
            )
        self.campaign, self.schedule = campaign, schedule
        self.linear = as_linear(campaign).model_copy(update={"policy": "auto"})
        self.truth = as_linear(market or campaign).model_copy(update={"policy": "auto"})
        self._is_misinformed = market is not None
        self._state_dir = state_dir
        self._policies: dict[str, Policy] = {}

    def choose(self, names: Sequence[str], is_exact: bool) -> list[str]:
        """These names if they can run, or with none given, those worth running."""
        modelled = has_law(self.campaign)
        can_run = {
            "objective": self.campaign.objective.kind != "value",
            "table": modelled,
            "learning": modelled and is_exact,
            "fluid": modelled,
        }
        possible = [name for name in POLICIES if can_run.get(name, True)]
        for name in names:
            if name not in possible:
                raise EvenbidError(
                    f"no policy {name!r} runs on this campaign; choose from: {', '.join(possible)}"
                )
        learns = self.campaign.learn and self._is_misinformed
        return list(dict.fromkeys(names)) or [name for name in possible if learns or name != "learning"]

    @cached_property
    def constant_bid_cpm(self) -> float:
        return best_constant_bid(self.truth, self.schedule)

    @cached_property
    def clairvoyant(self) -> Campaign:
        """The market of one who pays just the price to beat. In the fluid limit, that is hindsight."""
        plain = {"auction": "second_price", "soft_floor": 0.0}
        sources = tuple(source.model_copy(update=plain) for source in self.truth.sources)
        return self.truth.model_copy(update={"sources": sources, "max_cpm": None, "max_cpa": None})

    def policy(self, name: str) -> Policy:
        """The policy for one run. Feedback remembers its flight, so each run gets its own."""
        if name == "feedback":
            return feedback_policy(self.linear.model_copy(update={"overspend_penalty": None}))
        if name not in self._policies:
            self._policies[name] = self._make(name)
        return self._policies[name]

    def learner(self) -> LearningBidder:
        """A bidder for one run, which learns as the service does and bids by the fluid formula."""
        return LearningBidder(self.linear.model_copy(update={"learn": True}), self.schedule, fluid_policy)

    def expected_score(self, name: str) -> float | None:
        """What the policy's own equation promises, where that equation is this simulation's."""
        solved = ("table", "fluid") if self.campaign.objective.kind == "value" else ("objective",)
        if name not in solved or self.campaign.daily_cap or self._is_misinformed:
            return None
        return self.policy(name).expected_value(opening(self.campaign, self.schedule))

    def _make(self, name: str) -> Policy:
        match name:
            case "objective":
                return ready_policy(self.campaign, self._state_dir)
            case "table":
                return ready_policy(self.linear, self._state_dir)
            case "constant":
                return ConstantPolicy(self.truth, self.constant_bid_cpm)
            case "hindsight":
                return fluid_policy(self.clairvoyant)
        return fluid_policy(self.linear)
