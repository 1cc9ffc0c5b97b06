"""What a browser loads: the web page and the API's documentation. Neither needs the key or a CDN."""

import html
import re
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from starlette.responses import HTMLResponse
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from app.api.prefix import prefix_of

STATIC = Path(__file__).parents[1] / "web" / "static"
POLICY = (
    "default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; frame-ancestors 'none'"
)
PAGE_HEADERS = {
    "Content-Security-Policy": f"{POLICY}; form-action 'self'",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}
# Swagger UI needs inline script and styles.
DOCS_POLICY = f"{POLICY}; script-src 'self' 'unsafe-inline'; style-src 'self' 'unsafe-inline'"


class PageFiles(StaticFiles):
    """The page is among its own assets, so they all carry its policy."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(PAGE_HEADERS)
        return response


def page(request: Request) -> Response:
    text = (STATIC / "index.html").read_text(encoding="utf-8")
    if prefix := html.escape(prefix_of(request.scope)):
        # A proxy may serve the page at the bare prefix, with no slash for relative links to start from.
        text = re.sub(r'\b(?:src|href)="(?!#)', lambda link: f"{link[0]}{prefix}/", text)
    return HTMLResponse(text, headers=PAGE_HEADERS)


async def docs() -> Response:
    response = get_swagger_ui_html(
        openapi_url="openapi.json",
        title="Apportion API",
        swagger_js_url="swagger/swagger-ui-bundle.js",
        swagger_css_url="swagger/swagger-ui.css",
        swagger_favicon_url="swagger/favicon-32x32.png",
        swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None},
    )
    response.headers["Content-Security-Policy"] = DOCS_POLICY
    return response


def add_pages(app: FastAPI) -> None:
    app.add_api_route("/", page, methods=["GET", "HEAD"])
    app.add_api_route("/docs", docs, methods=["GET", "HEAD"])
    app.mount("/static", PageFiles(directory=STATIC, check_dir=False))
    app.mount("/swagger", StaticFiles(packages=[("fastapi_swagger", "resources")]))
