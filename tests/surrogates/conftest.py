"""Tests of fits need no figures."""

from tests.report.conftest import no_figures  # noqa: F401
