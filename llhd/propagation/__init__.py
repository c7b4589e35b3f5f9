"""From the distributions of a model's inputs to those of its outputs."""

from llhd.propagation.results import Answer, Histogram, Propagation
from llhd.propagation.run import propagate

__all__ = ["Answer", "Histogram", "Propagation", "propagate"]
