from tests.studies.conftest import work  # noqa: F401
