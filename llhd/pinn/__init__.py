"""Physics-informed neural networks, trained on lattice designs."""

from llhd._storage.old_names import keep_old_names
from llhd.pinn.equations import burgers, wave
from llhd.pinn.geometry.shapes import Ball, Box, Polygon, Shape, SignedDistance
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.optim.adam import Adam
from llhd.pinn.optim.gauss_newton import GaussNewton
from llhd.pinn.optim.lbfgs import LBFGS
from llhd.pinn.problem.conditions import Condition, Data, Interface, Mean
from llhd.pinn.problem.field import Field
from llhd.pinn.problem.mistakes import OpaqueError
from llhd.pinn.problem.problem import Problem
from llhd.pinn.problem.unknowns import Unknown
from llhd.pinn.shape_sampler import ShapeSampler
from llhd.pinn.solution import Solution
from llhd.pinn.trainer import solve, solve_ensemble
from llhd.pinn.training.checkpoint import OtherRunError
from llhd.pinn.training.monitor import Status
from llhd.warnings import TrainingWarning

__all__ = [
    "LBFGS",
    "MLP",
    "Adam",
    "Ball",
    "Box",
    "Interface",
    "Mean",
    "Polygon",
    "Shape",
    "ShapeSampler",
    "SignedDistance",
    "Condition",
    "Data",
    "Field",
    "GaussNewton",
    "OpaqueError",
    "OtherRunError",
    "Problem",
    "Solution",
    "Status",
    "TrainingWarning",
    "Unknown",
    "burgers",
    "solve",
    "solve_ensemble",
    "wave",
]

keep_old_names(__name__)
