"""Every collocation design gets a fair use, and their comparison is read correctly."""

import numpy as np
import pytest
import torch
from scipy import stats

import llhd
from llhd.designs import METHODS
from llhd.experiments.comparisons.pinn_designs import full_grid, geometric_mean, points_needed
from llhd.experiments.equations.everyday import cooling
from llhd.integration import tent
from llhd.pinn import MLP, wave
from llhd.pinn.loss.collocation import Collocation
from llhd.pinn.loss.objective import Objective
from llhd.pinn.training import old_checkpoints
from llhd.pinn.training.checkpoint import Saved
from llhd.pinn.training.settings import resolve

pytestmark = pytest.mark.usefixtures("small_budget")

#: A checkpoint of the first format names no preset.
FIRST = Saved([0], {"concentrate": 0.0}, {}, None, None, version=1)


def settings_for(problem, options, saved):
    if saved is None:
        return resolve(problem, **options)
    return old_checkpoints.settings_for(problem, options, saved)


def times_seen(design, steps, saved=None, **options):
    settings = settings_for(wave(), {"preset": "cited", "design": design, "n": 64} | options, saved)
    objective = Objective(wave(), MLP(3, 1), torch.device("cpu"), torch.float64, 1)
    points = Collocation(objective, settings, [0])
    return torch.cat([points.draw(step, None)[0][0, :, 1] for step in range(steps)])


@pytest.mark.parametrize("design", METHODS)
@pytest.mark.parametrize("fold", [None, []])
def test_every_design_sees_new_and_uniform_times_at_each_step(design, fold):
    times, levels = times_seen(design, 40, fold=fold), 8 if design == "grid" else 64
    assert len(times.round(decimals=12).unique()) == 40 * levels
    assert stats.kstest(times, "uniform").statistic < 0.03


def test_fixed_latin_points_are_not_paired_up_by_folding():
    assert len(times_seen("lhd", 2, redraw=False).round(decimals=12).unique()) == 64


def test_a_checkpoint_of_the_first_format_keeps_its_centred_and_folded_points():
    assert len(times_seen("lhd", 5, saved=FIRST).round(decimals=12).unique()) == 32
    assert settings_for(wave(), {"preset": "cited", "design": "sobol"}, FIRST).fold == [1]


@pytest.mark.parametrize("design", ["sobol", "halton", "llhd"])
def test_time_is_folded_for_the_designs_that_gain_by_it(design):
    rngs = [np.random.default_rng(seed) for seed in range(100)]
    t = torch.stack([llhd.sample(design, 64, 2, seed=rng)[:, 1] for rng in rngs])
    if design == "llhd":
        t = (t + torch.tensor([[rng.random()] for rng in rngs])) % 1
    gains = tent(t).exp().mean(1).std() < t.exp().mean(1).std()
    assert resolve(wave(), preset="cited", design=design).fold == ([1] if gains else [])


@pytest.mark.parametrize("n, d", [(64, 2), (128, 2), (512, 2), (128, 3), (1024, 3), (64, 3)])
def test_the_grid_of_the_comparison_has_no_holes(n, d):
    points = llhd.sample("grid", full_grid(n, d), d)
    assert len(points) == np.prod([len(column.unique()) for column in points.T])
    assert len(points) == pytest.approx(n, rel=0.08)


def test_the_points_needed_are_read_off_the_curve():
    sizes = [100, 400, 1600]
    errors = [1 / n for n in sizes]
    found = [points_needed(sizes, errors, target) for target in (0.1, 1 / 250, 1e-3, 1e-5)]
    assert found == ["≤ 100", "250", "1,000", "> 1,600"]


def test_the_interval_of_a_geometric_mean_is_that_of_a_t_test():
    values = [1.0, 2.0, 5.0, 3.0]
    ends = np.exp(stats.ttest_1samp(np.log(values), 0).confidence_interval())
    assert geometric_mean(values) == pytest.approx((stats.gmean(values), *ends))


def drawn(steps, saved=None, **options):
    problem = cooling()
    settings = settings_for(problem, {"n": 256, "concentrate": 0} | options, saved)
    objective = Objective(problem, MLP(3, 1), torch.device("cpu"), torch.float64, 1)
    points = Collocation(objective, settings, [0])
    return torch.cat([points.draw(step, None)[0] for step in range(steps)])


def hidden_waves(points):
    """For each step, the waves of up to six cycles that have one value on all of its points."""
    waves = torch.cartesian_prod(*[torch.arange(-6.0, 7).double()] * 3)
    hidden = torch.exp(2j * torch.pi * (points @ waves.T)).mean(1).abs() > 0.999
    return hidden & waves.any(1), waves.abs().sum(1)


def test_the_default_points_are_latin_lattices_that_hide_no_wave_for_long():
    points = drawn(12)
    assert (256 * points).floor().sort(1).values.eq(torch.arange(256)[:, None]).all()
    assert (
        (points[:, 2:] - 2 * points[:, 1:-1] + points[:, :-2] + 0.5) % 1 - 0.5
    ).abs().max() < 1e-9
    assert hidden_waves(points)[0].double().mean(0).max() < 0.4


@pytest.mark.parametrize(
    "options",
    [
        {"design_options": {"criterion": "wd"}},
        {"design": llhd.lattice_design(256, 3, seed=0)},
        {"preset": "cited", "fold": []},
        {"saved": Saved([0], {"preset": "default"}, {}, None, None, version=2)},
    ],
)
def test_a_chosen_lattice_is_only_shifted_and_so_always_hides_the_same_waves(options):
    hidden = hidden_waves(drawn(3, **options))[0]
    assert hidden.any() and hidden.eq(hidden[0]).all()


def test_the_criterion_sums_the_dual_lattice_and_lengthens_its_shortest_vector():
    designs = [llhd.lattice_design(256, 3, criterion=name, seed=0) for name in ("alias", "wd")]
    hidden, lengths = hidden_waves(torch.stack([design.points() for design in designs]))
    assert lengths[hidden[0]].min() > lengths[hidden[1]].min()
    waves = torch.cartesian_prod(*[torch.arange(-40, 41)] * 3)
    dual = waves[waves @ torch.tensor(designs[0].generator) % 256 == 0]
    rho = (256 ** (1 / 3) - 1) / (256 ** (1 / 3) + 1)
    total = float((rho ** dual.abs().sum(1).double()).sum())
    assert designs[0].score("alias") == pytest.approx(total - 1, rel=1e-3)
