"""The HTTP set-up that both services share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from fastapi import Depends, FastAPI, HTTPException, Response
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest

from cellcache._installation import installed_version
from cellcache_services._credentials import Credential
from cellcache_services._http.guard import Guard, Rule
from cellcache_services._http.head import HeadAsGet
from cellcache_services._http.problems import answer_errors_with_problems
from cellcache_services._problems import MEDIA_TYPE, ProblemDocument
from cellcache_services._settings import ServiceSettings
from cellcache_services._wire.views import HealthView

#: Marks a route in the OpenAPI document; `Guard` does the checking.
NEEDS_BEARER = [Depends(HTTPBearer(auto_error=False))]

#: Paths that need no credential anywhere: probes, and files that hold no data.
PUBLIC = ("/healthz", "/readyz", "/docs", "/openapi.json", "/static-offline-docs/")


@dataclass(frozen=True)
class Health:
    """A service's health checks. Each returns the reasons for a failure, if there are any."""

    stalled: Callable[[], str | None]
    not_ready: Callable[[], str | None]
    degraded: Callable[[], list[str]] = list


def read_credentials(settings: ServiceSettings) -> tuple[Credential, ...]:
    return (Credential("read token", settings.read_token.get_secret_value()),) if settings.read_token else ()


def create_app(
    title: str,
    settings: ServiceSettings,
    rule_for: Callable[[str, str], Rule],
    health: Health,
    metrics: CollectorRegistry,
) -> FastAPI:
    """Create an application with `/healthz`, `/readyz`, `/metrics` and `/docs`."""
    errors = {
        "description": "A problem document",
        "content": {MEDIA_TYPE: {"schema": ProblemDocument.model_json_schema()}},
    }
    app = FastAPIOffline(
        title=title,
        version=installed_version(),
        redoc_url=None,
        responses={"4XX": errors, "503": errors},
        separate_input_output_schemas=False,
    )
    app.add_middleware(HeadAsGet, router=app.router)
    app.add_middleware(Guard, rule_for=rule_for, unprotected=settings.read_token is None)
    answer_errors_with_problems(app)
    ProcessCollector(registry=metrics)

    def answer(failure: str | None) -> HealthView:
        if failure:
            raise HTTPException(503, failure)
        reasons = health.degraded()
        return HealthView(status="degraded" if reasons else "ok", reasons=reasons)

    @app.get("/healthz", tags=["health"])
    async def get_health() -> HealthView:
        """Check liveness. The status is 503 if the control loop has stalled and the process should be restarted."""
        return answer(health.stalled())

    @app.get("/readyz", tags=["health"])
    async def get_readiness() -> HealthView:
        """Check readiness. The status is 503, with the reason, if the process cannot work. A degraded one is ready."""
        return answer(health.stalled() or health.not_ready())

    @app.get("/metrics", tags=["health"], response_class=Response)
    async def get_metrics() -> Response:
        """Return the metrics in the Prometheus text format."""
        return Response(generate_latest(metrics), media_type=CONTENT_TYPE_LATEST)

    return app
