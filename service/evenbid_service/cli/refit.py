"""Where `evenbid fit --update` finds campaigns and puts their new markets: a file, or a running service."""

import codecs
import http.client
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import orjson

from evenbid_service.config.credentials import ADMIN_TOKEN_FILE
from evenbid_service.config.service import ServedCampaign, load_service_config
from evenbid_solver.errors import EvenbidError
from evenbid_solver.estimation.fitting.refitting import MarketChange
from evenbid_solver.estimation.fitting.writing import value_text, without_notes
from evenbid_solver.io.config import validate
from evenbid_solver.io.config.editing import ConfigText, set_keys
from evenbid_solver.io.config.toml_text import read_toml_text
from evenbid_solver.io.reading.streams import shown

_TIMEOUT_S = 60


class CampaignsInFile:
    """The file is replaced at once, and only by one that loads."""

    def __init__(self, path: Path) -> None:
        self._path, self._stored = path, path.read_bytes()
        config = load_service_config(path)
        self.currency, self.campaigns = config.currency, list(config.campaigns)
        self._text = read_toml_text(path)

    def _updated_text(self, changes: dict[str, MarketChange]) -> str:
        is_whole = len(changes) == len(self.campaigns)
        text = ConfigText(without_notes(self._text) if is_whole else self._text, str(self._path))
        for at, campaign in enumerate(self.campaigns):
            if change := changes.get(campaign.id):
                set_keys(text.campaign(at), _texts(change.keys))
                for source_at, source in enumerate(campaign.sources):
                    if source.id in change.sources:
                        set_keys(text.source(at, source_at), _texts(change.sources[source.id]))
        return str(text)

    def update(self, changes: dict[str, MarketChange]) -> str | None:
        """Returns the file's new text."""
        text, target = self._updated_text(changes), self._path.resolve()
        encoding = "utf-8-sig" if self._stored.startswith(codecs.BOM_UTF8) else "utf-8"
        content = text.replace("\n", "\r\n" if b"\r\n" in self._stored else "\n").encode(
            encoding, "surrogateescape"
        )
        # A draft beside the file finds the same histograms and profiles.
        with tempfile.NamedTemporaryFile(dir=self._path.parent, prefix=".draft-") as draft:
            draft.write(content)
            draft.flush()
            try:
                load_service_config(Path(draft.name))
            except EvenbidError as error:
                cause = str(error).replace(draft.name, "with the new market")
                raise EvenbidError(f"{self._path} is unchanged: {cause}") from None
        if target.read_bytes() != self._stored:
            raise EvenbidError(f"{self._path} was edited during the fit, and is left as it is; run fit again")
        descriptor, name = tempfile.mkstemp(dir=target.parent, prefix=".draft-")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
            shutil.copymode(target, name)
            os.replace(name, target)
        finally:
            Path(name).unlink(missing_ok=True)
        return text


def _texts(keys: dict[str, Any]) -> dict[str, str | None]:
    return {key: None if value is None else value_text(key, value) for key, value in keys.items()}


class CampaignsOnService:
    """A change is refused if someone else has changed the campaign since it was read."""

    def __init__(self, url: str, state_dir: Path, campaign_id: str | None) -> None:
        self._url, self._state_dir = url.rstrip("/"), state_dir
        ids = (
            [campaign_id]
            if campaign_id
            else [each["id"] for each in self._call("GET") if each["state"] != "archived"]
        )
        self._details = {id_: self._call("GET", id_) for id_ in ids}
        self.campaigns = [
            validate(ServedCampaign, each["definition"], url) for each in self._details.values()
        ]
        self.currency: str = next((each["currency"] for each in self._details.values()), "USD")

    def update(self, changes: dict[str, MarketChange]) -> str | None:
        for done, (id_, change) in enumerate(changes.items()):
            detail = self._details[id_]
            sources = [
                source | change.sources.get(source["id"], {}) for source in detail["definition"]["source"]
            ]
            sources = [
                {key: value for key, value in source.items() if value is not None} for source in sources
            ]
            try:
                self._call("PATCH", id_, change.keys | {"source": sources}, detail.get("version"))
            except EvenbidError as error:
                raise EvenbidError(f"{error}. {done} of {len(changes)} campaigns were updated") from None
        return None

    def _token(self, host: str | None) -> str:
        """The state folder's token is this machine's, and is sent to no other."""
        file = self._state_dir / ADMIN_TOKEN_FILE
        token = os.environ.get("EVENBID_ADMIN_TOKEN", "").strip()
        if not token and host in ("127.0.0.1", "::1", "localhost") and file.is_file():
            token = file.read_text(encoding="utf-8-sig", errors="replace").strip()
        if not token:
            raise EvenbidError(
                f"{self._url} needs its admin token; set EVENBID_ADMIN_TOKEN, or give its --state"
            )
        return token

    def _call(self, method: str, id_: str = "", keys: object = None, version: str | None = None) -> Any:
        try:
            url = urlsplit(self._url)
            headers = {
                "authorization": f"Bearer {self._token(url.hostname)}",
                "content-type": "application/json",
            }
            headers |= {"if-match": f'"{version}"'} if version else {}
            kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
            connection = kind(url.hostname or "", url.port, timeout=_TIMEOUT_S)
            try:
                path = f"{url.path}/v1/campaigns" + f"/{quote(id_, safe='')}" * bool(id_)
                connection.request(method, path, orjson.dumps(keys) if keys else None, headers)
                reply = connection.getresponse()
                body = reply.read()
            finally:
                connection.close()
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise EvenbidError(
                f"{self._url} cannot be reached ({error}); give the service's admin address"
            ) from None
        try:
            content = orjson.loads(body)
        except orjson.JSONDecodeError:
            content = None
        if reply.status == 200 and isinstance(content, dict if id_ else list):
            return content
        cause = content.get("detail") if isinstance(content, dict) else shown(body.decode(errors="replace"))
        raise EvenbidError(f"{self._url} answered {reply.status}: {cause}")
