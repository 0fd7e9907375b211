"""What every HTTP reply carries."""

import msgspec
from aiohttp import web

HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:",
}


def reply(
    body: bytes | str, kind: str = "application/json", status: int = 200, **headers: str
) -> web.Response:
    data = body.encode() if isinstance(body, str) else body
    return web.Response(
        body=data,
        status=status,
        headers=HEADERS | headers | {"Content-Type": f"{kind}; charset=utf-8"},
    )


def attached_as(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def download(body: bytes, name: str) -> web.Response:
    response = reply(body, "application/octet-stream")
    response.headers.update(attached_as(name))
    return response


def error_reply(status: int, reason: str) -> web.Response:
    challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return reply(msgspec.json.encode({"error": reason}), "application/json", status, **challenge)
