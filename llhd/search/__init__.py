"""Searches for generators and permutations: integers in, integers out.

``llhd.lattice_design`` runs the fast search. The names here are the paper's own algorithms.
"""

from llhd.search.anneal import anneal
from llhd.search.paper import neighbourhood_search, power_search
from llhd.search.trace import Result

__all__ = ["Result", "anneal", "neighbourhood_search", "power_search"]
