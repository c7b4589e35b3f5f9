"""Physics-informed neural networks, trained on lattice designs."""

from llhd.pinn.conditions import Condition, Data, Interface, Mean
from llhd.pinn.equations import burgers, wave
from llhd.pinn.field import Field
from llhd.pinn.network import MLP
from llhd.pinn.optimizers import LBFGS, Adam, GaussNewton
from llhd.pinn.problem import Problem
from llhd.pinn.shapes import Ball, Box, Polygon, Shape, SignedDistance
from llhd.pinn.solution import Solution
from llhd.pinn.trainer import TrainingWarning, solve, solve_ensemble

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
    "SignedDistance",
    "Condition",
    "Data",
    "Field",
    "GaussNewton",
    "Problem",
    "Solution",
    "TrainingWarning",
    "burgers",
    "solve",
    "solve_ensemble",
    "wave",
]
