import pytest


@pytest.fixture(autouse=True)
def one_fit(budget, request):
    if "folds" not in request.node.name:
        budget(refit_runs=0)
