"""Answers against the OpenAPI document."""

import jsonschema_rs

from app.api.openapi import openapi_document

DOCUMENT = openapi_document(needs_key=False)


def assert_documented(path, response, last_line=None):
    """The `last_line` of a stream has the schema of the plain answer."""
    responses = DOCUMENT["paths"][path]["post"]["responses"]
    assert str(response.status_code) in responses, (response.request.url, response.text)
    media_type = "application/json" if last_line else response.headers["content-type"].partition(";")[0]
    schema = responses[str(response.status_code)]["content"][media_type].get("schema", {})
    content = last_line or (response.json() if media_type.endswith("json") else response.text)
    jsonschema_rs.validate(schema | {"components": DOCUMENT["components"]}, content)
