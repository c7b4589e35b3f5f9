"""What each job of the benchmark measures, and at which sizes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from ..audit import propagations
from ..calibration import jobs as calibration
from ..config import Benchmark
from ..equations import references
from ..equations.families import FAMILIES
from ..equations.many_inputs import MANY_INPUTS
from ..integrands import INTEGRANDS
from ..records import Row
from ..series import SERIES
from . import (
    audit,
    collocation,
    emulator_peers,
    equations,
    fidelities,
    frozen,
    large_fits,
    real_tables,
    simulators,
)
from .answers import PEAKED
from .device.tasks import CASES

#: The best values of the authors' R package, LatticeDesign 4.0-1: wd, wp, ws, ws2, wf2.
AUTHORS = {
    (100, 4): (0.03001440885, 59.53769981, 3.026137663, 72.73125624, 0.4282902931),
    (500, 6): (0.02032811313, 76.87546132, 2.462665775, 353.996849, 0.4419160009),
    (1000, 10): (0.05897654606, 69.79624266, 1.621787481, 1588.6017, 0.9510612626),
}
#: The test points of every RMSE. A peaked function's is noisy and too low on a few thousand.
TESTS = 50_000
#: What a hard equation is given.
HARD = {"preset": "thorough", "time_limit": 600}

#: The job, the case, who is measured, the function that measures, and its arguments.
Measurement = tuple[str, str, str, str, Row]


def measurements(config: Benchmark) -> Iterator[Measurement]:
    smoke = config.scale == "smoke"

    def size(small: Any, full: Any) -> Any:
        return small if smoke else full

    seeds = lambda count: list(range(config.seed, config.seed + size(1, count)))
    for n, d in size([(32, 3)], [(100, 4), (128, 10), (1000, 10), (4096, 6), (10_000, 10)]):
        case, shape = f"n = {n}, d = {d}", {"n": n, "d": d}
        for who in ("llhd", "SciPy", "SMT", "Sobol", "QMCPy"):
            if who != "SMT" or n <= 1000:  # beyond that, ESE takes many minutes
                repeats = seeds(
                    1 if who == "SMT" and n > 200 else 5 if n <= 1000 or who == "llhd" else 3
                )
                yield "search", case, who, "designs.search", shape | {"who": who, "seeds": repeats}
        budget = {"iterations": size(100, 100_000), "seeds": seeds(5 if n <= 1000 else 3)}
        yield "search", case, "paper", "designs.against_paper", shape | budget
    for n, d in size([(100, 4)], [*AUTHORS, (257, 5), (2310, 8)]):
        for k, criterion in enumerate(("wd", "wp", "ws", "ws2", "wf2")):
            known = AUTHORS[n, d][k] if (n, d) in AUTHORS else None
            arguments = {"n": n, "d": d, "criterion": criterion, "known": known, "seeds": seeds(5)}
            yield "quality", f"n = {n}, d = {d}, {criterion}", "llhd", "designs.quality", arguments
    for criterion in ("wd", "wp", "ws2", "wf2"):
        for power in size([2, 3], [3, 4, 5, 6] if criterion in ("wd", "wp") else [3, 6, 9]):
            arguments = {"n": 10**power, "criterion": criterion, "seeds": seeds(5)}
            yield "scaling", f"n = 1e{power}", criterion, "designs.descent", arguments
    for name in size(["keister 3"], INTEGRANDS):
        for who in ("llhd", "SciPy", "QMCPy"):
            arguments = {"name": name, "who": who, "seeds": seeds(400)}
            yield "integration", name, who, "designs.integration", arguments

    for name, runs in (
        ("ackley", 4000),
        ("shekel", 8000),
        ("emichalewicz", 32_000),
        ("borehole", 8000),
    ):
        for window in size([50], [500]):
            arguments = {
                "name": name,
                "runs": size(600, runs),
                "window": window,
                "tests": size(100, TESTS),
                "seeds": seeds(10),
            }
            yield "accuracy", name, f"window {window}", "emulators.accuracy", arguments
        arguments = arguments | {"window": 0, "seeds": seeds(3)}
        yield "accuracy", name, "Emulator", "emulators.accuracy", arguments
    work = {"runs": size(600, 8000), "window": size(50, 500), "seed": config.seed}
    yield "borehole", "8 inputs", "llhd", "emulators.borehole", work | {"queries": size(100, 10**5)}
    for runs, queries in size([(3, 3), (4, 3)], [(4, 6), (5, 6), (6, 5), (6, 6), (6, 7)]):
        arguments = work | {"runs": 10**runs, "queries": 10**queries}
        yield "million", f"1e{runs} runs, 1e{queries} queries", "llhd", "emulators.large", arguments
    yield (
        "million",
        "1e6 runs, 1e7 queries",
        "Emulator",
        "emulators.large",
        arguments | {"window": 0},
    )
    yield from _emulator_jobs(size, seeds, work)
    yield from _answer_jobs(size, seeds)
    yield from _table_jobs(config, size, seeds)
    yield from calibration.measurements(config, size)
    yield from _frozen_jobs(config, size)
    yield from _collocation_jobs(config, size, seeds)
    for who in ("Emulator", "frozen", "WindowGP", *emulator_peers.PEERS):
        arguments = work | {"who": who, "queries": size(200, 10**6), "tests": size(100, TESTS)}
        yield "emulator", "Shekel", who, "emulators.shekel", arguments
    for who in ("frozen", frozen.FAST_MEAN):
        arguments = dict.fromkeys(("queries", "tests"), size(200, 10**6)) | {"seeds": seeds(3)}
        arguments |= {"who": who, "runs": work["runs"], "window": work["window"]}
        yield "emulator_medians", "Shekel", who, "emulators.shekel_medians", arguments

    for (side, kind), half in itertools.product(size(audit.KINDS[:1], audit.KINDS), audit.HALVES):
        drawn = audit.seeds_of(half, size(1, audit.SEEDS[side]), config.seed)
        arguments = {"side": side, "kind": kind, "seeds": drawn}
        yield "audit", f"{side}: {kind}", half, "audit.measure", arguments

    steps = {"steps": size(2, 100), "n": size(100, 4181)}
    yield "pinn_step", "Burgers, 3×64", "llhd", "pinns.adam_step", steps
    yield "pinn_step", "Burgers, 3×64", "DeepXDE", "pinns.deepxde_step", steps
    newton = {"steps": size(1, 50)}
    yield "pinn_step", "Burgers, Gauss–Newton", "llhd", "pinns.gauss_newton_step", newton
    own = {"n": size(34, 1597), "steps": size(1, 100)}
    yield "own_parts", "an Adam step, 3×64", "llhd", "own_parts.step", own
    yield "own_parts", "a draw", "llhd", "own_parts.draw", {"n": own["n"]}
    few = size({"steps": 2, "n": 100}, {})
    for name in ("burgers", "wave"):
        yield "pinn", name, "default", "pinns.solve", few | {"name": name, "seeds": seeds(3)}
        accurate = {"name": name, "seeds": seeds(3), "preset": "accurate"}
        yield "pinn_accurate", name, "accurate", "pinns.solve", few | accurate
    for name in ("burgers_mild", "burgers", "wave", "helmholtz", "kovasznay"):
        precise = {"name": name, "seeds": seeds(3), "preset": "precise"}
        yield "pinn_precise", name, "precise", "pinns.solve", few | precise
    brief = {"name": "burgers", "seeds": seeds(3), "steps": 60}
    yield "pinn", "burgers", "60 steps", "pinns.solve", brief | few
    for name in ("heat", "poisson", "system", "viscosity"):
        yield (
            "pinn_problems",
            name,
            "default",
            "pinns.solve",
            few | {"name": name, "seeds": seeds(5)},
        )
    for n in size([100], [10**4, 10**5]):
        arguments = {"name": "burgers", "seeds": seeds(1), "steps": 3, "n": n}
        yield "pinn_memory", f"n = {n}", "3 steps", "pinns.solve", arguments
    yield from _equation_jobs(config, size, seeds)
    for order in (2, 3, 4):
        yield "pinn_orders", f"order {order}", "llhd", "pinns.order_step", newton | {"order": order}
    recipe = {"steps": size(2, 15_000), "seed": config.seed}
    yield "pinn_yardstick", "burgers", "DeepXDE", "pinns.deepxde_solve", recipe


def _table_jobs(
    config: Benchmark, size: Callable[[Any, Any], Any], seeds: Callable[[int], list[int]]
) -> Iterator[Measurement]:
    tables = real_tables.cases(config.tables) if config.tables else []
    for who, (path, output) in itertools.product(("llhd", *real_tables.PEERS), tables):
        case = {"path": str(path), "output": output, "who": who, "seed": config.seed}
        yield "real_tables", f"{path.stem}, output {output + 1}", who, "real_tables.measure", case
    for name, who in itertools.product(size(["forrester"], fidelities.PAIRS), ("llhd", "SMT")):
        case = {"name": name, "who": who, "seeds": seeds(5)}
        yield "fidelities", name, who, "fidelities.measure", case


def _frozen_jobs(config: Benchmark, size: Callable[[Any, Any], Any]) -> Iterator[Measurement]:
    seed = {"seed": config.seed}
    sizes = seed | {"most_runs": size(60, 8000), "tests": size(100, TESTS)}
    for job, names in (("frozen_tuned", frozen.TUNED), ("frozen", frozen.UNSEEN)):
        for name in size(["shekel"], names):
            yield job, name, "llhd", "frozen.measure", sizes | {"name": name, "who": "llhd"}
    for name in size([], frozen.UNSEEN[:5]):
        who = frozen.FAST_MEAN
        yield "frozen", name, who, "frozen.measure", sizes | {"name": name, "who": who}
    for who, rows in size([("frozen", 200)], [("frozen", 10**8), ("Emulator", 4 * 10**6)]):
        work = {"who": who, "rows": rows, "files": size(2, 20), "runs": size(40, 8000)}
        yield "predict_folder", f"{rows:,} rows", who, "frozen.folder", seed | work
    for law in size(["beta"], ("uniform", "beta")):
        work = seed | {"runs": size(40, 8000), "n": size(1000, 10**8), "law": law}
        yield "propagate", f"{law} inputs", "llhd", "frozen.propagation", work
    for kind, half in itertools.product(size(["poor emulator"], propagations.KINDS), audit.HALVES):
        work = {"kind": kind, "seeds": audit.seeds_of(half, size(1, 40), config.seed)}
        yield "propagate_coverage", kind, half, "frozen.coverage", work
    for case in CASES:
        if case in config.cases or not config.cases:
            options = {"case": case, "smoke": config.scale == "smoke", "peers": config.peers}
            yield "device", case, "llhd", "benchmarks.device.tasks.measure", seed | options


def _equation_jobs(
    config: Benchmark, size: Callable[[Any, Any], Any], seeds: Callable[[int], list[int]]
) -> Iterator[Measurement]:
    for job, names in equations.JOBS.items():
        options = size({"steps": 6, "n": 55}, HARD if job == "pinn_hard" else {})
        for name in config.cases or size(names[-3:-2], names):
            if name not in names or (name == "heat_varying" and not config.table):
                continue
            case = {
                "name": name,
                "arguments": {"table": config.table} if name == "heat_varying" else {},
            }
            for seed in seeds(3 if job == "pinn_boxes" else 1):
                yield job, name, f"seed {seed}", "equations.solve", case | options | {"seed": seed}
            if references.classical_solver(name):
                yield job, name, "classical", "equations.classical_solve", case


def _collocation_jobs(
    config: Benchmark, size: Callable[[Any, Any], Any], seeds: Callable[[int], list[int]]
) -> Iterator[Measurement]:
    small: Row = {"n": size(34, 256), "steps": size(2, 70), "seeds": seeds(10)}
    for name in size(["cooling"], collocation.PROBLEMS):
        case: Row = small | {"name": name, "designs": ["default"]}
        yield "pinn_collocation", name, "llhd", "collocation.against_sobol", case
    for name in size([], ("cooling", "membrane", "strings", "room")):
        case = small | {"name": name, "designs": ["default", "one lattice"], "concentrate": 0}
        yield "pinn_aliasing", name, "llhd", "collocation.against_sobol", case
    for name in size(["boundary_layers"], FAMILIES):
        case = {"name": name, "seed": config.seed} | size({"steps": 2}, {"time_limit": 300})
        yield "pinn_families", name, "llhd", "families.measure", case
    for name in size(["coupled_8"], MANY_INPUTS):
        limit = {"time_limit": 1500 if name == "poisson_100" else 300}
        case = {"name": name, "seed": config.seed} | size({"steps": 1, "n": 34}, limit)
        yield "pinn_many_inputs", name, "llhd", "many_inputs.measure", case
    for d in size([6], (6, 12, 25, 50, 100)):
        case = {"d": d, "steps": size(1, 10)}
        yield "pinn_inputs", f"d = {d}", "llhd", "many_inputs.step", case


def _emulator_jobs(
    size: Callable[[Any, Any], Any], seeds: Callable[[int], list[int]], work: Row
) -> Iterator[Measurement]:
    every = size(simulators.TUNED[:1], simulators.ALL)
    for job, labels, sizes in (
        ("simulators", every, size([50], [500, 4000])),
        ("simulators_large", size(every, simulators.LARGE), size([80], [20_000])),
    ):
        for runs, label, who in itertools.product(sizes, labels, ("llhd", "exact GP")):
            case = {"label": label, "who": who, "runs": runs, "seeds": seeds(3)}
            case["tests"] = size(100, TESTS)
            yield job, f"{label}, {runs} runs", who, "simulators.measure", case
    for label, who in itertools.product(
        size(every, simulators.LARGE), ("exact GP", "scikit-learn")
    ):
        case = {"label": label, "who": who, "runs": size(50, 500), "seeds": seeds(1)}
        yield "exact_gp", label, who, "simulators.measure", case | {"tests": size(100, TESTS)}
    seed = {"seed": work["seed"]}
    for who, runs in size([("llhd", 100)], [("llhd", 10**5), ("llhd", 10**6), ("GPBoost", 10**5)]):
        case = seed | {"who": who, "runs": runs, "tests": size(100, TESTS)}
        yield "scattered", f"{runs} runs", who, "scaling.scattered", case
    large = seed | {"runs": size(20, 20_000), "tests": size(100, TESTS)}
    for name in size(["a chirp"], large_fits.ROUGH):
        yield "large_fits", name, "llhd", "large_fits.rough", large | {"name": name}
    yield "large_fits", "a dozen related outputs", "llhd", "large_fits.dozen", large
    for runs in size([50], [200, 700, 4000, 16_000]):
        yield "adding", f"{runs} runs", "llhd", "large_fits.adding", large | {"runs": runs}
    for d, who in itertools.product((10, 20), ("llhd", "exact GP")):
        case = seed | {"who": who, "d": d, "runs": size(50, 4000), "queries": size(100, 10**5)}
        yield "many_inputs", f"d = {d}", who, "scaling.inputs", case
    yield "many_outputs", "Shekel", "llhd", "scaling.outputs", work | {"queries": size(20, 2000)}
    yield "predict_file", "CSV", "llhd", "scaling.files", work | {"rows": size(100, 10**6)}
    case = {"sizes": size([20], [20, 30, 50, 100, 200]), "dimensions": size([2], [2, 3, 5, 8, 12])}
    yield "small_plans", "all", "llhd", "scaling.small_plans", case | {"seeds": seeds(3)}


def _answer_jobs(
    size: Callable[[Any, Any], Any], seeds: Callable[[int], list[int]]
) -> Iterator[Measurement]:
    outside = ("Piston", "SobolG 8", "OTLCircuit", "WingWeight", "DampedOscillator")
    for name in size(["ishigami"], ("ishigami", *outside)):
        case = {"name": name, "runs": size(30, 300), "seeds": seeds(3)}
        yield "sensitivity", name, "llhd", "answers.sensitivity", case
    tests = {"tests": size(100, TESTS)}
    cases = [("shekel", 2000), ("shekel", 8000), *((name, 1000) for name in (*PEAKED, *outside))]
    for name, runs in size([("ackley", 20)], cases):
        case = tests | {"name": name, "runs": runs, "seeds": seeds(3)}
        yield "suggestion", f"{name}, {runs} runs", "llhd", "answers.suggestion", case
    for name in size(["dose"], SERIES):
        case = tests | {"name": name, "runs": size(9, 1000), "seed": seeds(1)[0]}
        case |= {"outputs": size(12, 200), "alone": size(2, 12)}
        yield "series", name, "llhd", "answers.series", case
