"""Which requests a source takes, so that a forecast can tell whether two sources want the same ones."""

from collections.abc import Iterable
from dataclasses import dataclass

from evenbid_service.config.service import ServedCampaign, ServedSource
from evenbid_solver.evaluation.simulation.rivals import Flight
from evenbid_solver.model.schedule import Schedule

_SEVERAL_A_REQUEST = frozenset({"segments", "categories"})
"""A request may have many of these, so two lists with no common entry can both match it."""
_ALIKE_RATES = 10
"""Sources of one id, with no rules, are taken for different markets if their rates differ by this factor."""


@dataclass(frozen=True)
class SourceReach:
    """Each rule's entries, by key. With no rule and no creative, `label` is all that tells sources apart."""

    rules: tuple[tuple[str, frozenset[object]], ...]
    label: tuple[str, float | None, object] | None = None

    @classmethod
    def of(cls, campaign: ServedCampaign, source: ServedSource) -> "SourceReach":
        match = source.match
        rules: dict[str, frozenset[object]] = {
            key: frozenset(value if isinstance(value, tuple) else [value])
            for key, field in type(match).model_fields.items()
            if (value := getattr(match, key)) != field.default
        }
        for prefix in ("", "blocked_"):  # A request is from a site or from an app, so these are one list.
            if apps := frozenset(("app", bundle) for bundle in rules.pop(f"{prefix}bundles", ())):
                rules[f"{prefix}domains"] = rules.get(f"{prefix}domains", frozenset()) | apps
        if campaign.creatives:
            kinds = ((ad.format, f"{ad.width}x{ad.height}") for ad in campaign.creatives)
            rules["slots"] = frozenset(
                size if format_ == "banner" else format_
                for format_, size in kinds
                if format_ in (match.formats or [format_])
                and (format_ != "banner" or size in (match.sizes or [size]))
            )
        return cls(tuple(sorted(rules.items())), None if rules else (source.id, source.rate, source.price))

    def is_within(self, other: "SourceReach") -> bool:
        """Whether the other takes every request that this takes."""
        if self.label and other.label:
            return self == other
        ours = dict(self.rules)
        return self.meets(other) and all(
            theirs <= ours.get(key, frozenset())
            if key.startswith("blocked_")
            else key in ours and len(_covered(key, ours[key], theirs)) == len(ours[key])
            for key, theirs in other.rules
        )

    def meets(self, other: "SourceReach") -> bool:
        """False only where no request can match both."""
        if self.label and other.label:
            (our_id, our_rate, _), (their_id, their_rate, _) = self.label, other.label
            is_alike = (
                not (our_rate and their_rate) or 1 / _ALIKE_RATES < our_rate / their_rate < _ALIKE_RATES
            )
            return our_id == their_id and is_alike
        return not (self._excludes(other) or other._excludes(self))

    def _excludes(self, other: "SourceReach") -> bool:
        ours, theirs = dict(self.rules), dict(other.rules)
        if "open_auction_only" in ours and "deals" in theirs:
            return True
        for key, entries in theirs.items():
            blocked = ours.get(f"blocked_{key}")
            if blocked and len(_covered(key, entries, blocked)) == len(entries):
                return True
            is_exclusive = not (key in _SEVERAL_A_REQUEST or key.startswith(("blocked_", "min_", "without_")))
            own = ours.get(key) if is_exclusive else None
            if own is not None and not (_covered(key, own, entries) or _covered(key, entries, own)):
                return True
        return False


def _covered(key: str, entries: frozenset[object], by: frozenset[object]) -> frozenset[object]:
    """A domain covers its subdomains."""
    if key != "domains":
        return entries & by
    labels = ((entry, entry.split(".")) for entry in entries if isinstance(entry, str))
    under = {entry for entry, parts in labels if any(".".join(parts[i:]) in by for i in range(len(parts)))}
    return entries & by | under


def flights_of(campaigns: Iterable[tuple[ServedCampaign, Schedule]]) -> list[Flight[SourceReach]]:
    return [
        Flight(campaign, schedule, [SourceReach.of(campaign, source) for source in campaign.sources])
        for campaign, schedule in campaigns
    ]
