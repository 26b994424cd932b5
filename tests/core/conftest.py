import pytest

from jaxbilevel._solving import routes


@pytest.fixture(autouse=True)
def floating_point_only(monkeypatch):
    """The exact search would put right a small problem that the core gets wrong."""
    monkeypatch.setattr(routes, "deserves_exact_search", lambda job, result, gap: False)
