"""The types of the configs in conf/, and the look-up of a group's option by name."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from omegaconf import MISSING, OmegaConf

from llhd._common.checks import choose

SCALES = ("smoke", "laptop", "paper")


@dataclass
class Run:
    name: str = MISSING
    #: smoke, laptop or paper.
    scale: str = "laptop"
    #: auto is CUDA where there is one.
    device: str = "auto"
    seed: int = 0
    out: str = "outputs/${name}-${scale}"
    #: Only tell what the run would cost.
    dry_run: bool = False


@dataclass
class Demo(Run):
    design_size: int = MISSING
    pinn_steps: int | None = None
    runs: int = MISSING
    window: int | None = None
    queries: int = MISSING


@dataclass
class Pinn(Run):
    pde: dict[str, Any] = MISSING
    design: dict[str, Any] = MISSING
    criterion: dict[str, Any] | None = None
    preset: str = "default"
    n: int | None = None
    steps: int | None = None
    optimizer: Any = None
    #: In place of that, some of ours by name, to be run in turn. ``optimizer=[a,b]`` sets it.
    optimizers: Any = None
    scheduler: dict[str, Any] | None = None
    network: dict[str, Any] = field(default_factory=dict)
    logger: dict[str, Any] = field(default_factory=dict)
    #: The steps between two rows of the curves. By default, 1% of the steps so far.
    log_every: int | None = None
    dtype: str = "float64"
    windows: int | None = None
    verdict: bool = True
    redraw: bool | None = None
    fold: list[str] | None = None
    concentrate: float | None = None
    tolerance: float | None = None
    time_limit: float | None = None
    march: Any = None
    checkpoint: str | None = None


@dataclass
class Emulate(Run):
    function: dict[str, Any] = MISSING
    method: dict[str, Any] = MISSING
    runs: int = MISSING
    window: int = MISSING
    queries: int = MISSING
    #: Keep the runs that the user's function has made before.
    resume: bool = True


@dataclass
class Comparison(Run):
    #: Seeds seed, seed + 1, … are run.
    seeds: int = 1
    #: This job takes every ``shards``-th cell, starting at cell number ``shard``.
    shards: int = 1
    shard: int = 0
    #: Keep the cells that an earlier run finished.
    resume: bool = True

    @property
    def seed_list(self) -> list[int]:
        return list(range(self.seed, self.seed + self.seeds))


@dataclass
class Convergence(Comparison):
    sizes: list[list[int]] = MISSING
    designs: list[str] = MISSING
    criteria: list[str] = MISSING
    iterations: int = MISSING


@dataclass
class Properties(Comparison):
    dimensions: list[int] = MISSING
    sizes: list[int] = MISSING
    designs: list[str] = MISSING
    criteria: list[str] = MISSING
    iterations: int = MISSING


@dataclass
class Correlation(Comparison):
    sizes: list[list[int]] = MISSING
    criteria: list[str] = MISSING
    draws: int = MISSING


@dataclass
class Integration(Comparison):
    functions: list[str] = MISSING
    designs: list[str] = MISSING
    sizes: list[int] = MISSING
    iterations: int = MISSING
    repeats: int = MISSING


@dataclass
class PinnDesigns(Comparison):
    pdes: list[str] = MISSING
    designs: list[str] = MISSING
    sizes: list[int] = MISSING
    iterations: int = MISSING
    steps: int = MISSING
    width: int = MISSING
    depth: int = MISSING
    dtype: str = MISSING
    #: A network without a target has the ``width``, ``depth`` and ``sharpness`` given here.
    network: dict[str, Any] = field(default_factory=dict)
    #: Our options for Adam start at the rate ``lr``.
    optimizer: Any = MISSING
    scheduler: dict[str, Any] | None = None
    logger: dict[str, Any] = field(default_factory=dict)
    lr: float = 1e-3
    sharpness: float = 1.0
    #: The designs that are run a second time, with concentrated points.
    concentrated: list[str] = field(default_factory=list)
    #: By pde: what its sizes are multiplied by.
    size_factors: dict[str, int] = field(default_factory=dict)


@dataclass
class Emulation(Comparison):
    functions: list[str] = MISSING
    methods: list[str] = MISSING
    window: int = MISSING
    queries: int = MISSING
    local_fits: bool = MISSING


@dataclass
class Windows(Comparison):
    n: int = MISSING
    window: int = MISSING
    generator: list[int] = MISSING
    shift: list[int] = MISSING
    queries: list[list[float]] = MISSING


@dataclass
class Benchmark(Comparison):
    jobs: list[str] = MISSING
    peers: bool = True
    threads: int | None = None
    #: Which PINN problems or parts of the job device to run, if not all.
    cases: list[str] = field(default_factory=list)
    #: The diffusivity of heat_varying.
    table: str | None = None
    #: The folder that real_tables reads.
    tables: str | None = None


#: Each experiment's config type, module and description.
EXPERIMENTS: dict[str, tuple[type[Run], str, str]] = {
    "demo": (Demo, "demo", "a design, a PINN, an emulator and a calibration, with figures"),
    "pinn": (Pinn, "single_pinn", "solve one equation: pde=wave design=llhd"),
    "emulate": (Emulate, "single_emulator", "emulate one function: function=shekel method=rlhd"),
    "convergence": (Convergence, "comparisons.convergence", "criteria against iterations"),
    "properties": (Properties, "comparisons.properties", "criteria against n, for OLHD and LLHD"),
    "correlation": (Correlation, "comparisons.correlation", "correlations between criteria"),
    "integration": (Integration, "comparisons.integration", "integration error against n"),
    "pinn_designs": (PinnDesigns, "comparisons.pinn_designs", "PINN error against n, by design"),
    "pinn_designs_newton": (PinnDesigns, "comparisons.pinn_designs", "the same under Gauss–Newton"),
    "emulation": (Emulation, "comparisons.emulation", "RLHD against PD, NN, laGP and SG"),
    "windows": (Windows, "comparisons.windows", "a repeated design and two of its windows"),
    "benchmark": (Benchmark, "benchmarks.suite", "speed, accuracy and memory beside the peers"),
}


def _scaled(*values: Any, _root_: Any) -> Any:
    """``${scaled:a,b,c}`` is a at scale=smoke, b at laptop and c at paper."""
    return values[SCALES.index(choose(_root_.scale, SCALES, "scale"))]


def _torch_steps(steps: int | None) -> int:
    """``${torch_steps:${steps}}`` is the number of steps that an optimiser of torch will take."""
    from llhd.pinn.optim.torch_optimizer import TorchOptimizer

    return TorchOptimizer.steps if steps is None else steps


def register() -> None:
    OmegaConf.register_new_resolver("torch_steps", _torch_steps, replace=True)
    OmegaConf.register_new_resolver("scaled", _scaled, replace=True)
    for name, (kind, _, _) in EXPERIMENTS.items():
        ConfigStore.instance().store(name=f"{name}_schema", node=kind)


def user_folders() -> list[Path]:
    """The folders given with --config-dir."""
    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else []
    return [Path(source.path) for source in sources if source.schema == "file"]


def _files(group: str) -> Iterator[Path]:
    for folder in (Path(str(resources.files("llhd.conf"))), *user_folders()):
        yield from sorted((folder / group).glob("*.yaml"))


def option(group: str, name: str, scale: str) -> dict[str, Any]:
    """The contents of ``<group>/<name>.yaml``, ours or the user's."""
    files = {path.stem.lower(): path for path in _files(group)}
    loaded = OmegaConf.load(files[choose(name, files, group)])
    root: Any = OmegaConf.create({"scale": scale, "option": loaded})
    found: Any = OmegaConf.to_container(root.option, resolve=True)
    return {"label": name} | found
