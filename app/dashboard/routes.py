"""Serves the page's files and its readings. None of this is part of the protocol."""

import uuid
from importlib.resources import files

import orjson
from fastapi import APIRouter, Response

from ..dataplane.service import DataPlane
from ..errors import BadRequestError, NotFoundError
from .reading import reading

_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def dashboard_routes(dataplane: DataPlane) -> APIRouter:
    """The routes of the live page: its files, and the reading that it polls."""
    router = APIRouter(include_in_schema=False)
    contents = {each.name: each.read_bytes() for each in (files(__package__) / "static").iterdir()}
    instance = uuid.uuid4().hex  # tells an open page that the server was restarted

    @router.get("/dashboard/reading")
    async def latest_reading(seen: str = "0") -> Response:
        if not (seen.isascii() and seen.isdigit() and len(seen) < 19):
            raise BadRequestError("'seen' must be a whole number, 0 or more.")
        body = orjson.dumps({"instance": instance, **reading(dataplane, int(seen))})
        return Response(body, media_type="application/json", headers=_HEADERS)

    @router.get("/dashboard/{name}")
    async def page_file(name: str) -> Response:
        if name not in contents:
            raise NotFoundError("Not Found")
        return Response(contents[name], media_type=_MEDIA_TYPES.get(name.split(".")[-1]), headers=_HEADERS)

    @router.api_route("/", methods=["GET", "HEAD"])
    async def page() -> Response:
        return await page_file("index.html")

    return router
