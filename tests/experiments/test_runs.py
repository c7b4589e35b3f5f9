import math
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

from llhd.experiments.benchmarks import suite
from llhd.experiments.comparisons import correlation, pinn_designs
from llhd.experiments.config import EXPERIMENTS, Benchmark
from llhd.experiments.records import read_rows
from llhd.pinn import Adam

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::llhd.pinn.TrainingWarning"),
]


@pytest.mark.parametrize("name", [name for name in EXPERIMENTS if name != "benchmark"])
def test_every_experiment_at_smoke_scale(cli, name):
    cli(f"run {name} scale=smoke")
    folder = Path(f"outputs/{name}-smoke")
    assert read_rows(folder / "results.csv") and list(folder.glob("*.png"))
    assert "${" not in (folder / "config.yaml").read_text()
    assert "torch" in (folder / "versions.json").read_text()
    if (folder / f"{name}.md").exists():
        table = (folder / f"{name}.md").read_text()
        (folder / f"{name}.png").unlink()
        assert table in cli(f"merge {folder}") and (folder / f"{name}.png").exists()


@pytest.mark.parametrize("name", list(EXPERIMENTS))
def test_every_config_resolves_at_paper_scale(cli, name):
    assert "scale: paper" in cli(f"run {name} scale=paper --cfg job")


def test_a_failed_cell_loses_no_other_and_is_tried_again(cli, monkeypatch):
    compute, done = correlation.compute, []

    def flaky(cell, device):
        done.append(cell)
        return compute(cell, device) if len(done) != 2 else 1 / 0

    monkeypatch.setattr(correlation, "compute", flaky)
    assert "1 of 4 cells failed" in cli("run correlation scale=smoke out=o", fails=True)
    assert {row["cell"] for row in read_rows(Path("o/results.csv"))} == {0, 2, 3}
    assert "Kept 3" in cli("run correlation scale=smoke out=o") and done[4:] == [done[1]]
    cli("run correlation scale=smoke out=o draws=21")
    assert len(done) == 9


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_give_the_serial_numbers(cli, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.split('_')[0]}_launcher")
    cli("run convergence scale=smoke out=serial")
    line = f"run convergence -m scale=smoke out=spread shards=2 shard=0,1 hydra/launcher={launcher}"
    subprocess.run([sys.executable, "-m", "llhd", *line.split()], check=True)
    (sweep,) = Path("spread").glob("sweep-*")
    cli(f"merge {sweep}")
    assert (sweep / "results.csv").read_text() == Path("serial/results.csv").read_text()
    assert (sweep / "convergence.png").read_bytes() == Path("serial/convergence.png").read_bytes()


def test_a_users_own_problem_and_function(cli):
    files = {
        "own_code.py": "import llhd\nf = lambda x: x.sum(1)\ndef decay(k):\n"
        "    start = llhd.pinn.Condition({'t': 0}, lambda u, t: u.value - 1)\n"
        "    return llhd.pinn.Problem({'t': (0, 1)}, lambda u, t: u.d('t') + k * u.value, [start],"
        " exact=lambda t: (-k * t).exp())\n",
        "pde/decay.yaml": "_target_: own_code.decay\nk: 1.0\n",
        "function/sum.yaml": "call: own_code.f\nspace: {a: [0, 2], b: [1, 5]}\n",
    }
    for name, text in files.items():
        Path("mine", name).parent.mkdir(exist_ok=True)
        Path("mine", name).write_text(text)
    cli("run pinn --config-dir mine equation=decay pde.k=2 n=50 steps=30 +network.width=6 out=a")
    cli("run emulate function=sum --config-dir mine scale=smoke runs=200 out=b")
    assert read_rows(Path("a/results.csv"))[0]["error"] < 1e-3
    assert read_rows(Path("b/results.csv"))[0]["rmse"] < 1e-3


@pytest.mark.parametrize(
    "line, message",
    [
        ("run demmo", "choose from demo, pinn"),
        ("run pinn pde=wav", "choose from allen_cahn, annulus"),
        ("run pinn stepz=3", "steps"),
        ("run pinn steps=many", "many"),
        ("run demo scale=big", "choose from smoke, laptop, paper"),
        ("run integration designs=[lhs]", "choose from grid, halton"),
    ],
)
def test_a_mistyped_name_lists_the_choices(cli, line, message):
    assert message in cli(line, fails=True)


def test_run_alone_lists_the_experiments(cli):
    listing = cli("run")
    assert all(name in listing for name in EXPERIMENTS)


@pytest.mark.slow
def test_the_benchmark_at_smoke_scale(cli):
    output = cli("run benchmark scale=smoke jobs=[emulator_medians,series] peers=false out=b")
    assert "Skipped" in output and "MuyGPyS" in output
    jobs = {row["job"] for row in read_rows(Path("b/results.csv"))}
    assert jobs == {"emulator_medians", "series"}


@pytest.mark.parametrize(
    "job",
    ["search", "integration", "sensitivity", "suggestion", "borehole", "pinn_step", "frozen"]
    + [pytest.param(job, marks=pytest.mark.slow) for job in ("emulator", "device")],
)
def test_each_kind_of_measurement_gives_finite_numbers(job):
    """In this process, which spares each one its imports."""
    for cell in suite.cells(Benchmark(scale="smoke", jobs=[job], peers=False)):
        with warnings.catch_warnings():
            metrics = suite._measure(cell["function"], cell["arguments"], "cpu")
        assert len(metrics) > 1 and all(map(math.isfinite, metrics.values())), cell


def test_merge_keeps_swept_keys_and_one_checkpoint_serves_them(cli):
    line = "run pinn -m scale=smoke steps=1 n=32 pde=wave pde.speed=0.125,0.375"
    for out in "ab":
        cli(f"{line} checkpoint=ck.llhd out={out}")
        assert len(list(Path().glob("ck-*.llhd"))) == 2
    (sweep,) = Path("b").iterdir()
    cli(f"merge {sweep}")
    assert [row["pde.speed"] for row in read_rows(sweep / "results.csv")] == [0.125, 0.375]


def test_a_swept_comparison_is_reported_setting_by_setting(cli):
    cli("run correlation -m scale=smoke draws=20,21 out=o")
    (sweep,) = Path("o").glob("sweep-*")
    assert "correlation-2: draws=21" in cli(f"merge {sweep}")
    assert {row["draws"] for row in read_rows(sweep / "results.csv")} == {20, 21}


def test_results_of_other_settings_are_kept(cli):
    line = "run pinn scale=smoke steps=1 n=32 out=o pde=wave pde.speed="
    cli(line + "0.125")
    first = Path("o/solution.llhd").read_bytes()
    assert "Moved" not in cli(line + "0.125")
    assert "earlier" in cli(line + "0.375")
    assert Path("o/earlier/1/solution.llhd").read_bytes() == first
    assert "0.125" in Path("o/earlier/1/config.yaml").read_text()
    assert Path("o/solution.llhd").read_bytes() != first


@pytest.mark.parametrize("out", ["Prüfung", "lr=0.1", "res(2)", "a,b"])
def test_a_value_that_needs_quotes_says_so(cli, out):
    assert f"""quotes that reach Hydra, as in "out='{out}'""" in cli(f"run windows out={out}", True)
    cli(f"run windows scale=smoke out='{out}'")
    assert Path(out, "results.csv").exists()


def test_a_dry_run_tells_the_cost_and_does_nothing(cli):
    assert "days on two CPU cores, in 98 cells" in cli(
        "run pinn_designs scale=paper dry_run=true out=o"
    )
    assert "roughly 4 minutes" in cli("run pinn dry_run=true out=o")
    assert not list(Path("o").iterdir())


def test_a_killed_pinn_cell_resumes_from_its_checkpoint(cli, monkeypatch):
    line = "run pinn_designs scale=smoke pdes=[burgers] designs=[lhd] steps=6"
    cli(f"{line} out=whole")
    step, taken = Adam.step, []

    def killed_once(self, *arguments):
        taken.append(arguments[-1])
        if len(taken) == 4:
            raise RuntimeError("killed")
        return step(self, *arguments)

    monkeypatch.setattr(Adam, "step", killed_once)
    cli(f"{line} out=parts", fails=True)
    cli(f"{line} out=parts")
    assert taken == [0, 1, 2, 3, 3, 4, 5] and not list(Path("parts/cells").glob("*.llhd"))
    assert Path("parts/results.csv").read_text() == Path("whole/results.csv").read_text()


def test_the_slurm_settings_suit_the_paper_scale(cli):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    flags = "--cfg=hydra --package=hydra.launcher"
    shown = cli(f"run emulation scale=paper hydra/launcher=slurm {flags}")
    assert "120,720}" in shown and "gpus_per_node: 1" in shown and "SlurmLauncher" in shown


@pytest.mark.parametrize("errors, target", [([1, 1e-2, 1e-4], 2e-4), ([4, 3, 2.25], 3)])
def test_the_points_needed_are_read_off_within_the_curves(errors, target):
    assert pinn_designs._target([np.array(errors)]) == pytest.approx(target)
    assert pinn_designs.points_needed([100, 400, 1600], errors, errors[1]) == "400"
