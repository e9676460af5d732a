"""A campaign as it is kept in the ledger, where every worker of every service finds it."""

import logging
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Literal

import orjson
from pydantic import BaseModel, ConfigDict, ValidationError

from evenbid_service.campaigns.changes import Change
from evenbid_service.campaigns.digests import digest
from evenbid_service.config.service import ServedCampaign
from evenbid_service.files import check_format
from evenbid_service.ledger import Balance, CampaignRecord
from evenbid_service.ledger.records import Book
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.money import to_nanos
from evenbid_solver.model.schedule import Schedule

log = logging.getLogger(__name__)

FORMAT = 1
Status = Literal["active", "paused", "archived"]


class Renaming(BaseModel):
    """A campaign that had spent something, and that left a file as this one came with the same settings."""

    model_config = ConfigDict(frozen=True)

    id: str
    spent_nanos: int
    budget: float


class StoredCampaign(BaseModel):
    """The definition in force, and what is needed to change it safely."""

    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    definition: ServedCampaign
    status: Status = "active"
    first_served_s: float | None = None
    file_digests: dict[str, str] | None = None
    """A digest of each key as the file last had it, to tell which keys an edit touched."""
    file_versions: tuple[str, ...] = ()
    """A digest of each version that a file has had, by which an old copy of the file is known."""
    left_file: bool = False
    """Archived because it left the file, so it resumes if it comes back."""
    renamed_from: Renaming | None = None
    top_up_keys: tuple[str, ...] = ()
    top_up_nanos: dict[str, int] = {}
    """By key. Format 1 kept the keys alone."""
    history: tuple[Change, ...] = ()
    """Oldest first."""

    @classmethod
    def read(cls, record: CampaignRecord) -> "StoredCampaign":
        document = orjson.loads(record.document)
        what = f"the ledger's campaign {record.id!r}"
        check_format(document.get("format"), FORMAT, what)
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            key = ".".join(map(str, error.errors()[0]["loc"][1:]))
            raise EvenbidError(f"{what} has a {key} that this version cannot read; upgrade evenbid") from None

    def record(self, revision: int) -> CampaignRecord:
        campaign = self.definition
        return CampaignRecord(
            id=campaign.id,
            revision=revision,
            document=self.model_dump_json(by_alias=True),
            limit_nanos=int(to_nanos(campaign.budget) * (1 + Decimal(str(campaign.max_overspend)))),
            daily_limit_nanos=None if campaign.daily_cap is None else to_nanos(campaign.daily_cap),
            active=self.status == "active",
        )

    def has_limits_of(self, books: Balance) -> bool:
        """Whether the books enforce this budget, daily cap and status. Those on Redis have their own copy."""
        record = self.record(0)
        limits = record.limit_nanos, record.daily_limit_nanos, record.active
        return isinstance(books, Book) and limits == (
            books.limit_nanos,
            books.daily_limit_nanos,
            books.active,
        )

    def changed(self, **fields: Any) -> "StoredCampaign":
        return self.model_copy(update=fields)

    def settings(self) -> dict[str, Any]:
        """All that an operator can change."""
        return {"status": self.status} | self.definition.model_dump(mode="json")

    @property
    def version(self) -> str:
        """Changes when the settings do, and not with spend."""
        return digest(self.settings())

    def flight(self, now_s: float) -> tuple[float, float]:
        """Start and end in epoch seconds. A duration that is yet to be served starts now."""
        return self.definition.flight(now_s if self.first_served_s is None else self.first_served_s)

    def schedule(self, now_s: float) -> Schedule:
        return Schedule(self.definition, *self.flight(now_s))


def read_all(records: Iterable[CampaignRecord]) -> dict[str, StoredCampaign]:
    """By id. One that a newer version wrote is left out, so that it cannot stop the others."""
    campaigns = {}
    for record in records:
        try:
            campaigns[record.id] = StoredCampaign.read(record)
        except EvenbidError as error:
            log.error(str(error), extra={"campaign": record.id})
    return campaigns
