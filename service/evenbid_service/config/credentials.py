"""The admin and viewer tokens, and the secret that signs notice URLs. None has a default."""

import os
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path

from evenbid_service.files import write_atomically
from evenbid_solver.errors import EvenbidError

ADMIN_TOKEN_FILE = "admin-token"
_SHORTEST_SECRET = 24


@dataclass(frozen=True)
class Credentials:
    """From the environment, or else generated once into the state folder."""

    admin_token: str = field(repr=False)
    secret: str = field(repr=False)
    viewer_token: str | None = field(default=None, repr=False, kw_only=True)
    """Reads, and changes nothing. It comes from the environment alone."""
    previous_secret: str | None = field(default=None, repr=False, kw_only=True)
    """What it signed is still settled."""

    def __post_init__(self) -> None:
        if self.viewer_token == self.admin_token:
            raise EvenbidError(
                "EVENBID_VIEWER_TOKEN is the admin token, so viewers could change budgets; give it another"
            )

    @classmethod
    def load(cls, state_dir: Path) -> "Credentials":
        return cls(
            admin_token=_credential("EVENBID_ADMIN_TOKEN", state_dir / ADMIN_TOKEN_FILE),
            secret=_credential("EVENBID_SECRET", state_dir / "secret"),
            viewer_token=os.environ.get("EVENBID_VIEWER_TOKEN", "").strip() or None,
            previous_secret=os.environ.get("EVENBID_PREVIOUS_SECRET", "").strip() or None,
        )

    @property
    def secret_fingerprint(self) -> str:
        """Lets services compare secrets through the ledger without storing one there."""
        return _fingerprint(self.secret)

    @property
    def previous_fingerprint(self) -> str:
        return _fingerprint(self.previous_secret) if self.previous_secret else ""


def secret_warnings() -> list[str]:
    if 0 < len(os.environ.get("EVENBID_SECRET", "").strip()) < _SHORTEST_SECRET:
        return [
            f"EVENBID_SECRET is too short, under {_SHORTEST_SECRET} characters: whoever sees a notice URL "
            "could guess it and forge wins; make one with `openssl rand -hex 32`, and give the old one as "
            "EVENBID_PREVIOUS_SECRET"
        ]
    return []


def _fingerprint(secret: str) -> str:
    return blake2b(secret.encode(), digest_size=16, person=b"fingerprint").hexdigest()


def existing_secrets(state_dir: Path) -> list[str]:
    """The secret and the previous one, for a command that only looks. It makes none, and may give ""."""
    secret = os.environ.get("EVENBID_SECRET", "").strip()
    if not secret:
        with suppress(OSError):
            secret = (state_dir / "secret").read_text(encoding="utf-8-sig", errors="replace").strip()
    return [secret, *filter(None, [os.environ.get("EVENBID_PREVIOUS_SECRET", "").strip()])]


def _credential(variable: str, path: Path) -> str:
    if given := os.environ.get(variable, "").strip():
        return given
    if not path.exists():
        write_atomically(path, secrets.token_urlsafe(32).encode(), keep_existing=True)
    if stored := path.read_text(encoding="utf-8-sig", errors="replace").strip():
        return stored
    raise EvenbidError(f"{path} is empty; restore it, set {variable}, or delete it to have a new one made")
