"""A trained network, as a differentiable module that saves and loads."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from llhd._common.checks import Device, as_device, raise_if_out_of_memory
from llhd._common.containers import Table, as_points, is_symbolic
from llhd._device.budget import chunk_size
from llhd._device.precision import full_precision, without_autocast
from llhd._statistics.surrogate import surrogate_of
from llhd._storage.archive import decode_header, encode_header, parsing, read_archive, write_archive
from llhd._storage.atomic import PathLike
from llhd._storage.old_names import OldObject
from llhd._storage.plans import describe_space
from llhd.designs import lattice_design
from llhd.pinn import evaluation
from llhd.pinn.family.held_network import held_network
from llhd.pinn.family.held_problem import held_problem, held_values
from llhd.pinn.family.members import MemberErrors
from llhd.pinn.nn.own_modules import Marched, plain_copy
from llhd.pinn.nn.piecewise import PiecewiseNetwork
from llhd.pinn.nn.user_module import module_inputs, module_outputs
from llhd.pinn.problem.problem import Problem, member_columns, parameter_names
from llhd.pinn.records import pickled_network, stored_network, stored_problem
from llhd.pinn.surrogate import SolutionSurrogate
from llhd.space import outside_unit
from llhd.warnings import OutOfBoundsWarning, ProblemWarning, warn

FORMAT = "llhd solution"
VERSION = 4
#: The lattice on which a solution is compared with the exact one.
ERROR_POINTS = 65_521
REPORT = ("seed", "unknowns", "training_residual", "fresh_residual", "stopped")
#: The report's error estimate, with the defaults for a file of version 1, which had none.
ESTIMATE: dict[str, Any] = {
    "estimated_error": None,
    "converged": None,
    "standard_errors": {},
    "noise": {},
    "_members": None,
}


class Solution(torch.nn.Module):
    """A trained network, as ``solve`` and ``load`` make it. Call it on points to get u.

    It is a torch module, and differentiable in the points. Its weights are frozen until
    ``requires_grad_()``.

    Attributes:
        estimated_error: the worst field's error, as a share of that field's standard deviation.
            In a family it is that of the worst member.
        converged: whether that is below 1% and the ``tolerance``, and training did not fail.
        history: the loss before each step under ``"loss"``, and each term's share by its name.
        unknowns: the inferred coefficients.
        standard_errors: theirs, by name.
        noise: for each ``Data`` by name, its noise per field, as given or estimated.
        training_residual: the equation's root mean square residual on the last points used.
        fresh_residual: the same on points that training never saw.
        stopped: why training ended early, or ``None``.
    """

    def __init__(
        self, problem: Problem, network: torch.nn.Module, history: dict[str, Tensor], **report: Any
    ) -> None:
        super().__init__()
        self.problem = problem
        self.history = history
        #: The parameters of the user's module that training leaves alone.
        self._frozen = {name for name, p in network.named_parameters() if not p.requires_grad}
        self.network = network.requires_grad_(False).eval()
        self.seed: int = report["seed"]
        self.unknowns: dict[str, float] = report["unknowns"]
        self.training_residual: float = report["training_residual"]
        self.fresh_residual: float = report["fresh_residual"]
        self.stopped: str | None = report["stopped"]
        judged = ESTIMATE | report
        self.estimated_error: float | None = judged["estimated_error"]
        self.converged: bool | None = judged["converged"]
        self.standard_errors: dict[str, float] = dict(judged["standard_errors"])
        self.noise: dict[str, list[float]] = dict(judged["noise"])
        self._members: Sequence[Any] | None = judged["_members"]

    @property
    def windows(self) -> list[tuple[float, float]]:
        """The spans of time that were marched through. It is empty if there was no marching."""
        marched = isinstance(self.network, PiecewiseNetwork | Marched)
        spans: Any = self.network.spans if marched else ()
        return list(spans) if len(spans) > 1 else []

    def forward(self, points: Table) -> Tensor:
        """Give the fields' values, as ``solution(points)`` does.

        Args:
            points: ``(n, d)``, or columns by name.

        Returns:
            ``(n,)`` for one field, and ``(n, k)`` for k.

        Warns:
            UserWarning: if points lie outside the domain.

        >>> import llhd
        >>> solution = llhd.pinn.solve(llhd.pinn.burgers(), steps=0, seed=0)
        >>> solution([[0.0, 0.5], [0.5, 0.5]]).shape
        torch.Size([2])
        """
        like = next(self.parameters())
        x = as_points(points, self.problem.space.names, "points", like.device)
        if is_symbolic(x):
            with without_autocast(x.device.type):
                return self._values(x.to(like.dtype)).squeeze(1)
        self._warn_outside(x.detach())
        parts = x.to(like.dtype).split(chunk_size(x.device, 32, 2**19))
        with full_precision():
            return torch.cat([self._values(part) for part in parts]).squeeze(1)

    @full_precision()
    def evaluate(self, function: Callable[..., Any], points: Table) -> Tensor:
        """Compute a flux, a stress or a residual.

        Memory does not grow with the number of points, unless they require gradients.

        Args:
            function: ``function(u, *inputs)``, written as an equation is. ``u.d`` takes parameters
                too, and ``u.dn()`` needs points on the boundary.
            points: ``(n, d)``, or columns by name.

        Returns:
            ``(n,)``, or ``(n, k)`` if the function returns a tuple of k.

        >>> import llhd
        >>> from llhd.pinn import Condition, Problem, solve
        >>> start = Condition({"t": 0}, lambda u, t: u.value - 1)
        >>> decay = Problem({"t": (0, 1)}, lambda u, t: u.d("t") + u.value, [start])
        >>> solution = solve(decay, steps=15, seed=0)
        >>> round(float(solution.evaluate(lambda u, t: u.d("t"), [0.0])), 2)
        -1.0
        """
        like = next(self.parameters())
        x = as_points(points, self.problem.space.names, "points", like.device)
        self._warn_outside(x.detach())
        found = evaluation.evaluate(self.problem, self._values, self.unknowns, function, x.to(like))
        return found.squeeze(1)

    def at(self, **values: float) -> Solution:
        """Take one member of a family, as in ``family.at(nu=0.01)``.

        Args:
            values: of some parameters, by name. Those that are left out stay, as a smaller family.

        Returns:
            A solution of the other inputs, with its own estimate, verdict and ``problem``. So
            ``solve(member.problem, start=member)`` polishes it.

        Raises:
            ValueError: if a name is no parameter, or a value lies outside its range.

        >>> from llhd.pinn import Condition, Problem, solve
        >>> start = Condition({"t": 0}, lambda u, t, k: u.value - 1)
        >>> decay = lambda u, t, k: u.d("t") + k * u.value
        >>> family = solve(Problem({"t": (0, 1), "k": (1, 2)}, decay, [start]), steps=20, seed=0)
        >>> round(float(family.at(k=1.0)([1.0])), 2)
        0.37
        """
        held = held_values(self.problem, values)
        problem = held_problem(self.problem, held)
        report = {name: getattr(self, name) for name in (*REPORT, *ESTIMATE)}
        if members := MemberErrors.rebuild(self._members):
            members = members.held(self.problem.space, held)
            report["estimated_error"] = max(members.errors)
            report["converged"] = report["estimated_error"] <= members.limit
            report["_members"] = members if members.parameters else None
        # An older file stores only the mean error over all members.
        elif member_columns(self.problem):
            report |= {"estimated_error": None, "converged": None}
        network = held_network(self.network, self.problem, problem, held)
        for name, parameter in network.named_parameters():
            parameter.requires_grad_(name.removeprefix("module.") not in self._frozen)
        return Solution(problem, network, dict(self.history), **copy.deepcopy(report))

    def _values(self, x: Tensor) -> Tensor:
        if isinstance(self.network, PiecewiseNetwork):
            raw = self.network(x)
        else:
            raw = self.network(module_inputs(self.problem, x))
            raw = module_outputs(self.problem, raw, x.shape[0])
        return self.problem.transform(raw, x.unbind(1))

    def _warn_outside(self, x: Tensor) -> None:
        space = self.problem.space
        outside = ~self.problem.contains(x)
        if outside.any():
            beyond = zip(space.names, outside_unit(space.to_unit(x)).any(0), strict=True)
            names = [name for name, out in beyond if out and name not in self.problem.periodic]
            warn(
                f"{int(outside.sum())} of {len(x)} points lie outside the problem's domain in "
                f"{', '.join(names) or 'its holes'}; the equation was not solved there, so those "
                "values are extrapolations; keep the points for which problem.contains is True",
                OutOfBoundsWarning,
            )

    def exact(self, points: Table) -> Tensor:
        """Give the problem's exact solution.

        Args:
            points: ``(n, d)``, or columns by name.

        Returns:
            ``(n,)`` for one field, and ``(n, k)`` for k.

        Raises:
            ValueError: if the problem has no ``exact``.

        >>> import llhd
        >>> solution = llhd.pinn.solve(llhd.pinn.burgers(), steps=0, seed=0)
        >>> round(float(solution.exact([0.5, 0.0])), 3)
        -1.0
        """
        if self.problem.exact is None:
            raise ValueError("the problem has no exact solution; give Problem(exact=...)")
        x = as_points(points, self.problem.space.names, "points", next(self.parameters()).device)
        return evaluation.exact_values(self.problem, x).squeeze(1)

    @torch.no_grad()
    def error(
        self, points: Table | None = None, values: Table | None = None, *, field: str | None = None
    ) -> float:
        """Measure the error against a known answer. Without one, read ``estimated_error``.

        Args:
            points: ``(n, d)``. By default, 65,521 lattice points.
            values: the true values there. By default, those of the problem's ``exact``.
            field: the one to measure. By default, all together.

        Returns:
            The relative L2 error.

        >>> import llhd
        >>> from llhd.pinn import Condition, Problem, solve
        >>> start = Condition({"t": 0}, lambda u, t: u.value - 1)
        >>> decay = Problem({"t": (0, 1)}, lambda u, t: u.d("t") + u.value, [start])
        >>> solution = solve(decay, steps=15, seed=0)
        >>> solution.error([0.5], [0.60653]) < 1e-3
        True
        """
        fields = self.problem.fields
        if field is not None and field not in fields:
            raise ValueError(f"unknown field {field!r}; the problem has {', '.join(fields)}")
        if points is None and values is not None:
            raise ValueError("give the points that the values belong to, as error(points, values)")
        if points is None and self.problem.interior:
            points = self.problem.interior.draw([ERROR_POINTS], 0.318)
        elif points is None:
            points = lattice_design(ERROR_POINTS, self.problem.space, effort=1, seed=0).points()
        chosen = slice(None) if field is None else [fields.index(field)]
        found = self(points).view(-1, len(fields))[:, chosen]
        if values is None:
            truth = self.exact(points).view(-1, len(fields))[:, chosen]
        else:
            truth = self.problem.table(points, values, field, "the table")[1].to(found.device)
        if not truth.norm() > 0:
            raise ValueError("the true values are zero or NaN, so there is no relative error")
        return float((found - truth).norm() / truth.norm())

    @full_precision()
    def _probe(self) -> Tensor:
        """Values at a few fixed points, which tell whether a loaded solution is the saved one."""
        space = self.problem.space
        like = next(self.parameters())
        steps = torch.arange(1, 16 * space.d + 1, dtype=torch.float64, device=like.device)
        with torch.no_grad():
            x = space.from_unit((steps.sqrt() * 7.3 % 1).view(16, space.d))
            return self._values(x.to(like.dtype)).squeeze(1).cpu()

    def _header(self) -> dict[str, Any]:
        problem = self.problem
        network = self.network
        return {
            "inputs": describe_space(problem.space),
            "fields": problem.fields,
            "periodic": problem.periodic,
            "parameters": parameter_names(problem),
            "shape": problem.geometry.describe(),
            "recipe": problem.recipe,
            "output": problem.output is not None,
            "network": network.describe() if isinstance(network, PiecewiseNetwork) else None,
            "windows": network.describe() if isinstance(network, Marched) else None,
            "history": list(self.history),
            "report": {name: getattr(self, name) for name in (*REPORT, *ESTIMATE)},
        }

    def __getstate__(self) -> dict[str, Any]:
        """The built-in network is pickled as a file holds it, so that it names no inner class."""
        state = super().__getstate__()
        if not isinstance(self.network, PiecewiseNetwork):
            return state
        stored = json.dumps(self.network.describe()), self.network.weights, self.network.tangents
        modules = {name: module for name, module in self._modules.items() if name != "network"}
        return state | {"_modules": modules, "stored network": (VERSION, *stored)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("stored network", None)
        old = state["_modules"].get("network")
        if isinstance(old, OldObject):
            stored = 2, json.dumps(pickled_network(old)), old.weights, old.tangents
        super().__setstate__({"_members": None} | state)
        if stored is not None:
            version, described, weights, tangents = stored
            if version > VERSION:
                raise ValueError("this solution was pickled by a newer llhd; upgrade llhd")
            network = stored_network(
                self.problem, json.loads(described), weights.detach(), tangents
            )
            self.network = network.requires_grad_(weights.requires_grad).train(self.training)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The report and the inferred coefficients travel with the weights."""
        destination[f"{prefix}header"] = encode_header(self._header())
        destination[f"{prefix}history"] = torch.stack(list(self.history.values()))

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        stored, history = (state.pop(prefix + name, None) for name in ("header", "history"))
        super()._load_from_state_dict(state, prefix, *rest)
        if stored is None or history is None:  # a state dict with weights only
            return
        header = decode_header(stored)
        own = decode_header(encode_header(self._header()))
        weights = state.get(f"{prefix}network.weights")
        if (
            header["network"]
            and own["network"] not in (None, header["network"])
            and weights is not None
        ):
            # Training chooses the slabs and the network's size, so rebuild the network from the
            # header.
            like = next(self.parameters())
            tangents = state.get(f"{prefix}network.tangents")
            self.network = stored_network(self.problem, header["network"], weights, tangents).to(
                like
            )
            self.network.requires_grad_(like.requires_grad)
        if any(header[key] != own[key] for key in ("inputs", "fields", "periodic", "output")):
            warn(
                "these weights were trained on another domain or output function, so this "
                "solution will not give their values; use solve(problem, start=solution)",
                ProblemWarning,
            )
        self.history = dict(zip(header["history"], history.cpu().clone(), strict=True))
        for name in (*REPORT, *ESTIMATE):
            setattr(self, name, (ESTIMATE | header["report"])[name])

    def save(self, path: PathLike) -> None:
        """Write the weights and the report. No code is stored.

        Args:
            path: of the file, which is replaced as a whole or not at all.

        >>> import llhd
        >>> from llhd.pinn import Condition, Problem, solve
        >>> start = Condition({"t": 0}, lambda u, t: u.value - 1)
        >>> decay = Problem({"t": (0, 1)}, lambda u, t: u.d("t") + u.value, [start])
        >>> solution = solve(decay, steps=15, seed=0)
        >>> solution.save("decay.llhd")
        >>> type(solution).load("decay.llhd").converged
        True
        """
        arrays = {f"network.{name}": value for name, value in self.network.state_dict().items()}
        arrays |= {"history": torch.stack(list(self.history.values())), "probe": self._probe()}
        write_archive(path, FORMAT, VERSION, self._header(), arrays)

    @classmethod
    def load(
        cls,
        path: PathLike,
        problem: Problem | None = None,
        *,
        network: torch.nn.Module | None = None,
        device: Device = None,
    ) -> Solution:
        """Read a saved solution.

        Args:
            path: of the file.
            problem: needed if it has an ``output`` function or a signed distance of your own, since
                the file holds no code.
            network: a module of the same build, if you trained your own.
            device: where the solution goes.

        Returns:
            The solution.

        Raises:
            ValueError: if the file is damaged, or stored test values show another problem or
                network.

        >>> import llhd
        >>> llhd.pinn.solve(llhd.pinn.burgers(), steps=0, seed=0).save("u.llhd")
        >>> llhd.pinn.Solution.load("u.llhd").problem.space.names
        ('x', 't')
        """
        header, arrays = read_archive(path, FORMAT, VERSION)
        where = as_device(device)
        with parsing(path):
            spec = header["network"]
            probe = arrays["probe"]
            state = {k[8:]: v for k, v in arrays.items() if k.startswith("network.")}
            history = dict(zip(header["history"], arrays["history"], strict=True))
            report = {name: (ESTIMATE | header["report"])[name] for name in (*REPORT, *ESTIMATE)}
            problem = problem or stored_problem(header)
        if problem is None:
            needed = "output function" if header["output"] else "signed distance function"
            raise ValueError(f"{path} needs its {needed}; call load(path, problem)")
        if (spec is None) == (network is None):
            raise ValueError(
                f"{path} holds the built-in network; leave network= out"
                if spec
                else f"{path} holds a module of your own; pass one like it as network="
            )
        try:
            if network is None:
                module: torch.nn.Module = stored_network(
                    problem, spec, state["weights"], state.get("tangents")
                )
            else:
                module = plain_copy(network).to("cpu", probe.dtype)
                if (marched := header.get("windows")) and not isinstance(module, Marched):
                    module = Marched([copy.deepcopy(module) for _ in marched["spans"]], **marched)
                module.load_state_dict(state)
            # A module taken from a solution is frozen.
            if not any(p.requires_grad for p in module.parameters()):
                module.requires_grad_()
            # Probe it on its device, where the constants of the user's output function may live.
            solution = cls(problem, module, history, **report).to(where)
            tolerance = torch.finfo(probe.dtype).eps ** 0.5 * probe.norm()
            same = bool((solution._probe() - probe).norm() <= tolerance)
        except (RuntimeError, LookupError) as error:
            raise_if_out_of_memory(error)
            same = False
        if not same:
            raise ValueError(f"{path} was trained with another problem or network; pass those")
        return solution


def frozen_parameters(solution: Solution) -> set[str]:
    """The names of those parameters of the user's module that training leaves alone."""
    return solution._frozen


@surrogate_of.register
def _as_surrogate(solution: Solution) -> SolutionSurrogate:
    caveat = None
    if not solution.converged:
        caveat = "the solution has not converged or was never judged; solve it again, for longer"
    errors = MemberErrors.rebuild(solution._members) or solution.estimated_error or 0.0
    like = next(solution.parameters())
    return SolutionSurrogate(solution.problem, solution._values, like, errors, caveat)
