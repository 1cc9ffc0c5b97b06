"""The manual and the compose file name what the code has."""

import re
from dataclasses import fields

import yaml

from app.operations import OPERATIONS
from app.options.analysis import RoutingOptions
from app.problems import STATUSES
from app.settings import Settings
from solver.report import NodeReport, Report
from tests.server import ROOT

VARIABLES = {f"APPORTION_{name.upper()}" for name in Settings.model_fields}


def test_the_api_page_has_every_option_report_field_and_error_code():
    models = [RoutingOptions, *(operation.options for operation in OPERATIONS.values())]
    names = {name for model in models for name in model.model_fields}
    names |= {field.name for field in fields(Report) + fields(NodeReport)} | set(STATUSES)
    assert (
        names - set(re.findall(r"`(\w+)`", " ".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))))
        == set()
    )


def test_the_operations_page_has_exactly_the_settings():
    assert (
        set(re.findall(r"\| `(APPORTION_\w+)`", (ROOT / "docs/guides/operations.md").read_text()))
        == VARIABLES
    )


def test_the_compose_file_sets_only_real_settings():
    environment = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]["api"]["environment"]
    assert set(environment) - VARIABLES == {"PGPASSWORD"}
