import pytest
from matplotlib.figure import Figure

import llhd
from llhd import plots


def test_helpers_draw_on_the_given_axes():
    axes = iter(Figure().subplots(1, 6))
    plan = llhd.RepeatedDesign(50, 18, (1, 7), (13, 12), {"a": llhd.Log(1, 9), "b": (0, 1)})
    ax = next(axes)
    assert plots.projection(plan, ("b", "a"), ax=ax) is ax and ax.get_yscale() == "log"
    assert (ax.collections[0].get_offsets() == plan.points().numpy()[:, ::-1]).all()
    assert len(plots.windows(plan, [[2, 0.5]], ax=next(axes)).collections[1].get_offsets()) == 18
    assert plots.predictions([1, 2], [2, 3], [1, 1], ax=next(axes)).texts[0].get_text() == "RMSE 1"
    u = llhd.pinn.solve(llhd.pinn.burgers(), n=34, steps=3, network=llhd.pinn.MLP(4, 1), seed=0)
    assert len(plots.history(u, ax=next(axes)).lines[0].get_ydata()) == 3
    assert abs(plots.error(u, at={"t": 0}, ax=next(axes)).lines[0].get_ydata()).max() < 1e-12
    assert plots.solution(u, ax=next(axes)).get_ylabel() == "t"
    with pytest.raises(ValueError, match="two of a, b"):
        plots.projection(plan, (0, 5))


@pytest.mark.parametrize("space", [1, {"a": llhd.Log(1, 9), "kind": ["p", "q"]}])
def test_the_validation_panels_of_a_new_and_a_loaded_model(space, tmp_path):
    plan = llhd.auto_design(9, space, seed=0)
    with pytest.warns(UserWarning, match="too few"):
        gp = llhd.gp.Emulator(space, "matern12").fit(plan, plan.points(unit=True).sum(1).cos())
    gp.save(tmp_path / "m")
    for model, errors in ((gp, gp.held_out[1]), (gp.load(tmp_path / "m"), gp.loo().errors)):
        left, middle, right = plots.validation(model, axes=Figure().subplots(1, 3))
        true, predicted = left.lines[0].get_data()
        assert sorted(true - predicted) == pytest.approx(sorted(errors.flatten().tolist()))
        assert "inside" in middle.get_title() and len(right.collections[0].get_offsets()) == 9
