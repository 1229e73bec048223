"""The HTTP routes."""

import asyncio
import hmac
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pydantic_core
from fastapi import FastAPI
from fastapi import Request as HttpRequest
from fastapi import Response as HttpResponse
from fastapi.responses import HTMLResponse
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from vista.errors import VistaError
from vista.platform.scoring.fields import BadField, Body, NoLists, request_of
from vista.platform.scoring.messages import (
    RecommendRequest,
    Refusal,
    Request,
    Response,
    SimilarRequest,
    SimilarResponse,
    TogetherRequest,
    TogetherResponse,
)
from vista.platform.serve.page import HTML, POLICY, PageReply, PageRequest, Previews
from vista.platform.serve.service import Service

LARGEST_BODY = 8 << 20
_BODY_SECONDS = 30
_REFUSALS = {
    401: "The API key is missing or wrong.",
    408: "The body came too slowly.",
    413: "The body is too large.",
    422: "A field is bad, unknown or past its limit.",
    503: "The replica is overloaded.",
}


def build_app(service: Service, api_key: str | None, *, page: bool = False) -> FastAPI:
    app = FastAPI(title="VISTA", version="1", redoc_url=None)
    uploads = _Uploads()

    def refuse(code: int, field: str | None, message: str, headers: Any = None) -> HttpResponse:
        service.metrics.error(code)
        return _json({"error": {"field": field, "message": message}}, code, headers)

    def post(
        path: str,
        kind: type[Body],
        reply: type[BaseModel],
        work: Callable[[Body], Awaitable[object]],
        description: str,
    ) -> None:
        # The body is read by hand: the key and the size are checked first, and it is parsed once.
        async def handle(http: HttpRequest) -> HttpResponse:
            given = http.headers.get("authorization", "").encode("latin-1")
            if api_key and not hmac.compare_digest(given, f"Bearer {api_key}".encode()):
                challenge = {"WWW-Authenticate": "Bearer"}
                return refuse(401, "Authorization", "Send `Authorization: Bearer KEY`.", challenge)
            try:
                # It is pending only once it has arrived, or slow senders would take every slot.
                content = await uploads.body_of(http, service.config.max_pending)
                with _pending(service), service.metrics.latency.time():
                    return _json(await work(request_of(kind, _parsed(content))))
            except BadField as error:
                code = 413 if isinstance(error, _TooLarge) else 422
                return refuse(code, error.field, error.problem)
            except NoLists as error:
                return refuse(409, None, str(error))
            except (TimeoutError, ClientDisconnect):
                return refuse(408, "body", f"The body did not arrive in {_BODY_SECONDS} seconds.")

        body = {"application/json": {"schema": _inlined(kind.model_json_schema())}}
        refusals = _REFUSALS | ({} if kind is Request else {409: "The model makes no lists."})
        # Starlette's plain route answers. FastAPI's, which costs more, only describes it.
        app.add_route(path, handle, ["POST"], include_in_schema=False)
        app.post(
            path,
            name=path.rpartition("/")[2],
            description=description,
            include_in_schema=path.startswith("/v1/"),
            response_model=reply,
            responses={
                code: {"model": Refusal, "description": why} for code, why in refusals.items()
            },
            openapi_extra={"requestBody": {"required": True, "content": body}},
        )(handle)

    post("/v1/score", Request, Response, service.score, "Score the given items for a user.")
    post("/v1/recommend", RecommendRequest, Response, service.score, "A user's best items of all.")
    post("/v1/similar", SimilarRequest, SimilarResponse, service.related, "The most similar items.")
    post(
        "/v1/together", TogetherRequest, TogetherResponse, service.related, "What goes with these."
    )
    if page:
        post("/page/list", PageRequest, PageReply, Previews(service).answer, "What the page shows.")

    @app.get("/page", include_in_schema=False)
    async def the_page() -> HttpResponse:
        if not page:
            return refuse(404, None, "The page is off. Start the server with `vista serve --page`.")
        return HTMLResponse(HTML, headers={"Content-Security-Policy": POLICY})

    @app.get("/healthz")
    async def healthz() -> dict[str, str]:
        """The process is alive."""
        return {"status": "ok"}

    @app.get("/readyz")
    async def readyz() -> dict[str, str | None]:
        """What is being served, and why a newer snapshot is not, if one was refused."""
        return {
            "status": "ready",
            **service.follower.scorer.stamps,
            "load_error": service.follower.load_error,
            "claim_error": service.follower.claim_error,
            "filters_error": service.follower.filters_error,
            "store_error": store.problem if (store := service.follower.store) else None,
        }

    @app.get("/metrics", response_class=HttpResponse)
    async def metrics() -> HttpResponse:
        """Prometheus metrics of every replica."""
        others = service.peers.others() if service.peers else ()
        page = await asyncio.to_thread(service.metrics.page, others)
        return HttpResponse(page, media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(Exception)
    async def as_our_fault(_: HttpRequest, error: Exception) -> HttpResponse:
        # Starlette raises it again after this, so it reaches the replica's log.
        if isinstance(error, VistaError):
            return refuse(500, None, str(error))
        return refuse(500, None, f"{type(error).__name__} in the server. See its log.")

    @app.exception_handler(HTTPException)
    async def as_our_error(_: HttpRequest, error: HTTPException) -> HttpResponse:
        return refuse(error.status_code, None, error.detail, error.headers)

    return app


def _inlined(schema: Any, definitions: Any = None) -> Any:
    """With each reference replaced by its definition, which the OpenAPI page would not find."""
    if isinstance(schema, list):
        return [_inlined(each, definitions) for each in schema]
    if not isinstance(schema, dict):
        return schema
    definitions = schema.get("$defs", definitions)
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    return {key: _inlined(each, definitions) for key, each in schema.items() if key != "$defs"}


class _TooLarge(BadField):
    pass


def _overloaded(why: str) -> HTTPException:
    return HTTPException(503, why, {"Retry-After": "1"})


@contextmanager
def _pending(service: Service) -> Iterator[None]:
    if service.pending >= service.config.max_pending:
        raise _overloaded("Too many requests are waiting.")
    service.pending += 1
    try:
        yield
    finally:
        service.pending -= 1


class _Uploads:
    """The bodies that are arriving. Each holds memory, and one of Ray Serve's own slots."""

    def __init__(self) -> None:
        self.deadlines: OrderedDict[asyncio.Timeout, None] = OrderedDict()
        """The one that has been silent the longest is first."""

    async def body_of(self, http: HttpRequest, most: int) -> bytearray:
        """Beyond `most` at once, a newcomer takes the place of the one that is stalled the most."""
        if len(self.deadlines) >= most:
            stalled, _ = self.deadlines.popitem(last=False)
            if not stalled.expired():
                stalled.reschedule(0)
        content, deadline = bytearray(), asyncio.timeout(_BODY_SECONDS)
        try:
            async with deadline:
                self.deadlines[deadline] = None
                async for chunk in http.stream():
                    content += chunk
                    if len(content) > LARGEST_BODY:
                        raise _TooLarge("body", f"The body is over {LARGEST_BODY:,} bytes.")
                    if deadline in self.deadlines:
                        self.deadlines.move_to_end(deadline)
        except TimeoutError:
            if deadline in self.deadlines:
                raise
            raise _overloaded("Too many bodies are arriving, and this one had stalled.") from None
        finally:
            self.deadlines.pop(deadline, None)
        return content


def _parsed(content: bytearray) -> object:
    try:
        return pydantic_core.from_json(content)
    except ValueError as error:
        raise BadField("body", f"Invalid JSON: {error}") from None


def _json(content: Any, code: int = 200, headers: Any = None) -> HttpResponse:
    return HttpResponse(pydantic_core.to_json(content), code, headers, "application/json")
