"""The field's standard PINN problems, and classical solvers that give their references."""

from .boxes import (
    allen_cahn,
    cavity,
    euler_beam,
    gray_scott,
    heat_inverse,
    heat_long_time,
    heat_multiscale,
    heat_varying,
    helmholtz,
    kdv_pirate,
    kovasznay,
    kuramoto_sivashinsky,
    lotka_volterra,
    nls,
    poisson_inverse,
)

__all__ = [
    "allen_cahn",
    "cavity",
    "euler_beam",
    "gray_scott",
    "heat_inverse",
    "heat_long_time",
    "heat_multiscale",
    "heat_varying",
    "helmholtz",
    "kdv_pirate",
    "kovasznay",
    "kuramoto_sivashinsky",
    "lotka_volterra",
    "nls",
    "poisson_inverse",
]
