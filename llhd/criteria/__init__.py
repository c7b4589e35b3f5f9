"""Space-filling criteria. Lower is better for all of them."""

from llhd.criteria.lattice import LATTICE_CRITERIA, lattice_score
from llhd.criteria.pairwise import CRITERIA, score

__all__ = ["CRITERIA", "LATTICE_CRITERIA", "lattice_score", "score"]
