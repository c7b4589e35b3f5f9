import warnings

import pytest
import torch
from cards import RealCard, StandIn

import llhd
from llhd._device.budget import overriding
from llhd.warnings import FallbackWarning


def pytest_collection_modifyitems(items):
    for item in items:
        if "card" in item.fixturenames:
            item.add_marker(pytest.mark.gpu)


@pytest.fixture
def card():
    """The device "cuda". A fused kernel that falls back fails the test."""
    with warnings.catch_warnings(action="error", category=FallbackWarning):
        if torch.cuda.is_available():
            yield RealCard()
        else:
            with StandIn().plugged_in() as stand_in:
                yield stand_in


@pytest.fixture
def real_card(card):
    if not card.is_real:
        pytest.skip("needs a GPU")
    return card


@pytest.fixture(scope="session")
def models():
    """On the host, by name. A test moves a copy. Both frozen ones have float32 sums."""
    x = llhd.sample("lhd", 60, 2, seed=0)
    with overriding(refit_runs=0):
        plain = llhd.gp.Emulator(2, "matern52").fit(x, (9 * x.prod(1)).sin() + x[:, 0])
        y = (x.sum(1, keepdim=True) * torch.linspace(1, 25, 40)).sin()
        series = llhd.gp.Emulator(2, "matern32", share=True).fit(x, y)
    found = {"plain": plain, "frozen": plain.freeze(), "frozen series": series.freeze()}
    assert all("float32" in found[name].report.precision for name in ("frozen", "frozen series"))
    return found
