"""Refusals as RFC 9457 problem documents, the same over HTTP and from the command line's `--json`."""

from contextlib import suppress
from http import HTTPStatus
from typing import Any

from solver.errors import ApportionError, Unsupported
from solver.report import as_json


class Unauthorised(ApportionError):
    code = "unauthorised"


class NotFound(ApportionError):
    code = "not_found"


class MethodNotAllowed(ApportionError):
    code = "method_not_allowed"


class Busy(ApportionError):
    """The same request may well succeed later."""

    code = "busy"


class Timeout(ApportionError):
    code = "timeout"


class Internal(ApportionError):
    """A fault of ours, not of the request."""

    code = "internal"
    DETAIL = "Apportion failed, through no fault of the request. The server's log has the cause."


STATUSES = {
    "unreadable": 400,
    "unauthorised": 401,
    "not_found": 404,
    "method_not_allowed": 405,
    "too_large": 413,
    "invalid": 422,
    "unstable": 422,
    "infeasible": 422,
    "unsupported": 422,
    "internal": 500,
    "busy": 503,
    "timeout": 504,
}


def problem_document(error: ApportionError) -> dict[str, Any]:
    status = STATUSES[error.code]
    document = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": error.code,
        "detail": error.detail,
    }
    for name, fact in error.facts.items():
        with suppress(Unsupported):  # A fact that is not finite must not hide the refusal itself.
            document.setdefault(name, as_json(fact))
    return document
