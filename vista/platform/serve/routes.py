"""The HTTP routes."""

import hmac
from typing import Any

import pydantic_core
from fastapi import FastAPI
from fastapi import Request as HttpRequest
from fastapi import Response as HttpResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ValidationError
from starlette.exceptions import HTTPException

from vista.platform.scoring.messages import Request, Response
from vista.platform.scoring.queries import BadField
from vista.platform.serve.service import Service

LARGEST_BODY = 8 << 20


def build_app(service: Service, api_key: str | None) -> FastAPI:
    app = FastAPI(title="VISTA", version="1", redoc_url=None)
    body = {"application/json": {"schema": Request.model_json_schema()}}

    def refuse(code: int, field: str | None, message: str, headers: Any = None) -> HttpResponse:
        service.errors.labels(code).inc()
        return _json({"error": {"field": field, "message": message}}, code, headers)

    # The body is read by hand: the key and the size are checked first, and it is parsed once.
    @app.post(
        "/v1/score",
        response_model=Response,
        openapi_extra={"requestBody": {"required": True, "content": body}},
    )
    async def score(http: HttpRequest) -> HttpResponse:
        """Score items for a user, from the current snapshot."""
        given = http.headers.get("authorization", "").encode("latin-1")
        if api_key and not hmac.compare_digest(given, f"Bearer {api_key}".encode()):
            challenge = {"WWW-Authenticate": "Bearer"}
            return refuse(401, "Authorization", "Send `Authorization: Bearer KEY`.", challenge)
        content = bytearray()
        async for chunk in http.stream():
            content += chunk
            if len(content) > LARGEST_BODY:
                return refuse(413, "body", f"The body is over {LARGEST_BODY:,} bytes.")
        try:
            with service.latency.time():
                return _json(await service.score(Request.model_validate_json(content)))
        except ValidationError as error:
            problem = error.errors()[0]
            path = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
            return refuse(422, path.lstrip(".") or "body", problem["msg"])
        except BadField as error:
            return refuse(422, error.field, error.problem)

    @app.get("/healthz")
    async def healthz() -> dict[str, str]:
        """The process is alive."""
        return {"status": "ok"}

    @app.get("/readyz")
    async def readyz() -> dict[str, str | None]:
        """What is being served, and why a newer snapshot is not, if one was refused."""
        scorer = service.follower.scorer
        return {
            "status": "ready",
            "model_version": scorer.manifest.model_version,
            "snapshot_id": scorer.snapshot_id,
            "load_error": service.follower.load_error,
            "claim_error": service.follower.claim_error,
        }

    @app.get("/metrics", response_class=HttpResponse)
    async def metrics() -> HttpResponse:
        """Prometheus metrics of the replica that answers."""
        return HttpResponse(generate_latest(service.registry), media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(HTTPException)
    async def as_our_error(_: HttpRequest, error: HTTPException) -> HttpResponse:
        return refuse(error.status_code, None, error.detail, error.headers)

    return app


def _json(content: Any, code: int = 200, headers: Any = None) -> HttpResponse:
    return HttpResponse(pydantic_core.to_json(content), code, headers, "application/json")
