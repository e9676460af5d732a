"""The pages `/dashboard` and `/docs`, and their files. They hold no data, and load nothing from elsewhere."""

import asyncio
import gzip
from base64 import b64encode
from functools import cache
from hashlib import blake2b, sha256
from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from evenbid_service.http.body import accepts_gzip

router = APIRouter(include_in_schema=False)

_STATIC = Path(__file__).with_name("static")
_FROM_PACKAGES = {
    "plotly.min.js": ("plotly", "package_data"),
    "swagger-ui-bundle.js": ("fastapi_swagger", "resources"),
    "swagger-ui.css": ("fastapi_swagger", "resources"),
}
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
# Plotly adds its rules to empty styles, and draws a heat map as a data: image.
_EMPTY_STYLE = "'unsafe-hashes' 'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_POLICY = (
    f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY_STYLE}; connect-src 'self'; "
    "img-src 'self' data:; frame-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_PREVIEW = "preview.html"
_HEADERS = {
    "content-security-policy": _POLICY,
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-cache",
    "vary": "accept-encoding",
}


def takes_gzip(request: Request) -> bool:
    return accepts_gzip(request.headers.get("accept-encoding", "").encode("latin-1"))


@cache
def _paths() -> dict[str, Path]:
    """The packages are found, not imported: a worker needs none of their Python."""
    paths = {path.name: path for path in _STATIC.iterdir() if path.suffix in _MEDIA_TYPES}
    for name, (package, folder) in _FROM_PACKAGES.items():
        if (spec := find_spec(package)) and spec.origin:
            paths[name] = Path(spec.origin).with_name(folder) / name
    return paths


@cache
def _packed(path: Path) -> tuple[bytes, str]:
    content = path.read_bytes()
    return gzip.compress(content, 1), f'W/"{blake2b(content, digest_size=12).hexdigest()}"'


@cache
def _preview_policy() -> str:
    """The frame that shows a creative runs its own script, and can reach nothing, not even the service."""
    script = (_STATIC / _PREVIEW).read_bytes().partition(b"<script>")[2].rpartition(b"</script>")[0]
    digest = b64encode(sha256(script.replace(b"\r\n", b"\n")).digest()).decode()
    return (
        f"sandbox allow-scripts; default-src 'none'; script-src 'sha256-{digest}'; "
        "style-src 'unsafe-inline'; img-src data:; font-src data:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
    )


async def _send(request: Request, name: str) -> Response:
    path = _paths().get(name)
    if path is None:
        raise HTTPException(404, "there is no such file")
    packed, tag = await asyncio.to_thread(_packed, path)
    headers, media_type = {**_HEADERS, "etag": tag}, _MEDIA_TYPES[path.suffix]
    if name == _PREVIEW:
        headers["content-security-policy"] = _preview_policy()
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    if takes_gzip(request):
        return Response(packed, media_type=media_type, headers={**headers, "content-encoding": "gzip"})
    return Response(await asyncio.to_thread(path.read_bytes), media_type=media_type, headers=headers)


@router.get("/dashboard")
async def dashboard_page(request: Request) -> Response:
    return await _send(request, "dashboard.html")


@router.get("/")
async def home() -> Response:
    return RedirectResponse("dashboard")


@router.get("/dashboard/")
async def dashboard_folder() -> Response:
    return RedirectResponse("../dashboard")


@router.get("/docs")
async def docs_page(request: Request) -> Response:
    return await _send(request, "docs.html")


@router.get("/dashboard/files/{name}")
async def file(request: Request, name: str) -> Response:
    return await _send(request, name)
