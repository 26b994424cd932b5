import pytest

from jaxbilevel._solving import rational


@pytest.fixture(autouse=True)
def floating_point_only(monkeypatch):
    """The exact search would put right a small problem that the core gets wrong."""
    monkeypatch.setattr(rational, "solve_by_complementarity", lambda job, result, *_, **__: result)
