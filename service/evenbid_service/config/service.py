"""The whole configuration: the solver's models, with types for the keys that only the service reads."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evenbid_service.config.creative import Creative
from evenbid_service.config.match import Match
from evenbid_service.exchanges.settings import Exchange, Secret
from evenbid_solver.io.config import load_config
from evenbid_solver.model.campaign import Campaign, Config, Source, refuse_repeats
from evenbid_solver.model.fields import Currency, Identifier, Model, Positive, Seconds

_HOST = r"https?://[A-Za-z0-9.:\[\]_-]+"
BaseUrl = Annotated[
    str, Field(pattern=rf"^{_HOST}(/[\w./~-]*)?$"), AfterValidator(lambda url: url.rstrip("/"))
]
Origin = Annotated[str, Field(pattern=rf"^{_HOST}/?$"), AfterValidator(lambda url: url.rstrip("/").lower())]


class ServedSource(Source):
    """A source, and the requests that belong to it."""

    match: Match = Match()


class ServedCampaign(Campaign):
    """A campaign with its creatives and matching rules."""

    sources: tuple[ServedSource, ...] = Field(
        (ServedSource(id="default"),), alias="source", min_length=1, max_length=255
    )
    creatives: tuple[Creative, ...] = Field((), alias="creative")
    seat: Identifier | None = None

    @model_validator(mode="after")
    def _distinct_creatives(self) -> Self:
        refuse_repeats("creative", (creative.id for creative in self.creatives))
        return self


class EventLogSettings(Model):
    """The `[service.event_log]` table. A relative `folder` is in the state folder."""

    folder: Annotated[str, Field(pattern=r"^[^\x00]+$")] = "events"
    retention_s: Seconds = Field(90 * 86400.0, alias="retention")
    every_s: Annotated[Seconds, Field(le=3600)] = Field(30.0, alias="every")


def _switched(value: object) -> object:
    return {} if value is True else None if value is False else value


class ServiceSettings(Model):
    """The `[service]` table."""

    public_url: BaseUrl | None = None
    cors_origins: tuple[Origin, ...] = ()
    bid_key: Secret | None = Field(None, repr=False)
    retention_s: Seconds = Field(6 * 3600.0, alias="retention")
    tcf_vendor_id: Annotated[int, Field(ge=1, lt=2**16)] | None = None
    tcf_legitimate_interest: bool = False
    allow_crawlers: bool | tuple[Annotated[str, Field(min_length=1)], ...] = False
    frequency_memory_mb: Annotated[int, Field(ge=20, le=65536)] = 450
    keep_alive_s: Seconds = Field(620.0, alias="keep_alive")
    event_log: Annotated[EventLogSettings | None, BeforeValidator(_switched)] = None
    auction_log_sample: Annotated[float, Field(ge=0, le=1)] = 0.0


class ServiceConfig(Config):
    """A configuration file, checked in full."""

    campaigns: tuple[ServedCampaign, ...] = Field((), alias="campaign")
    currency_rates: dict[Currency, Positive] = Field(default_factory=dict)
    exchanges: tuple[Exchange, ...] = Field((Exchange(id="default"),), alias="exchange", min_length=1)
    service: ServiceSettings = ServiceSettings()

    @model_validator(mode="after")
    def _distinct_exchanges(self) -> Self:
        refuse_repeats("exchange", (exchange.id for exchange in self.exchanges))
        return self


def load_service_config(path: Path) -> ServiceConfig:
    return load_config(path, ServiceConfig)
