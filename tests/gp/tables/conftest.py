import pytest

from llhd.gp.validation import cross_validation


@pytest.fixture(autouse=True)
def one_fit(monkeypatch, request):
    if "folds" not in request.node.name:
        monkeypatch.setattr(cross_validation, "REFIT_RUNS", 0)
