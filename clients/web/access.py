"""Who may load the page: no other account on the machine, and no other site through the examiner's browser."""

import secrets
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from ...daemon.network.security import is_loopback
from ...errors import UserError

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def _hostname(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def guard(token: str, loopback: bool) -> Middleware:
    """Every request needs the token, in its address or in the cookie that the first one set."""
    cookie = f"myostream-{secrets.token_hex(4)}"

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if loopback and not is_loopback(_hostname(request.host)):
            raise web.HTTPForbidden(text="This monitor answers only to localhost.")
        if request.headers.get("Origin", f"http://{request.host}") not in (
            f"http://{request.host}",
            f"https://{request.host}",
        ):
            raise web.HTTPForbidden(text="Requests from other sites are refused.")
        offered = request.query.get("token") or request.cookies.get(cookie, "")
        if not secrets.compare_digest(offered.encode("utf-8", "replace"), token.encode()):
            raise web.HTTPForbidden(text="Open the address that myostream printed, with its token.")
        if request.method == "POST" and request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="Send JSON.")
        try:
            response = await handler(request)
        except UserError as error:
            # The page shows the text. A status of 400 would also put an error in its console.
            response = web.json_response({"error": str(error)})
        if not response.prepared:
            response.headers.update(_HEADERS)
            if "token" in request.query:
                response.set_cookie(cookie, token, httponly=True, samesite="Strict")
        return response

    return check
