"""Designs: small immutable values that make their points on demand."""

from llhd.designs.auto import auto_design
from llhd.designs.baselines import METHODS, sample
from llhd.designs.lattice import LatticeDesign, lattice_design
from llhd.designs.repeated import RepeatedDesign, repeated_design
from llhd.designs.sliced import SlicedDesign, sliced_design

__all__ = [
    "METHODS",
    "LatticeDesign",
    "RepeatedDesign",
    "SlicedDesign",
    "auto_design",
    "lattice_design",
    "repeated_design",
    "sample",
    "sliced_design",
]
