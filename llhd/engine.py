"""Lattice designs behind SciPy's quasi-Monte Carlo interface."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc

from llhd._common.checks import CPU, as_count, as_rng, choose
from llhd.criteria import LATTICE_CRITERIA
from llhd.designs import LatticeDesign, lattice_design
from llhd.integration import tent


class LatticeEngine(qmc.QMCEngine):
    """A ``scipy.stats.qmc.QMCEngine`` whose every ``random(n)`` is a whole n-point design.

    As with SciPy's ``LatinHypercube``, successive calls are separate designs. Those of one size
    are shifts of one lattice. Use it where SciPy asks for an engine, and else ``lattice_design``.

    Args:
        d: the number of inputs.
        criterion: as in ``lattice_design``.
        scramble: give each design a uniform real shift, which ``qmc_quad`` needs for an unbiased
            mean. Without it, the points lie at their cells' centres.
        fold: tent-fold the points. That helps to integrate a function that is not periodic, but
            gives up the Latin property.
        rng: a seed or a NumPy generator.
        seed: SciPy's older name for ``rng``.

    >>> import llhd
    >>> llhd.LatticeEngine(2, rng=0).random(8).shape
    (8, 2)
    """

    #: The last design. It is None before the first, and in a pickle of an earlier release.
    _design: LatticeDesign | None = None

    def __init__(
        self,
        d: int,
        *,
        criterion: str = "wd",
        scramble: bool = True,
        fold: bool = False,
        rng: Any = None,
        seed: Any = None,
    ) -> None:
        if rng is not None and seed is not None:
            raise TypeError("give rng or seed, not both: they are two names for one argument")
        if fold and not scramble:
            raise ValueError("folding a centred lattice repeats coordinates; keep scramble=True")
        source = seed if rng is None else rng
        if isinstance(source, np.random.RandomState):  # SciPy cannot spawn from it
            source = as_rng(source)
        super().__init__(d=as_count(d, "d"), rng=np.random.default_rng(source))
        self.criterion = choose(criterion, LATTICE_CRITERIA, "criterion")
        self.scramble, self.fold = scramble, fold
        # qmc_quad builds its further engines from this.
        self._init_quad = {"d": d, "criterion": criterion, "scramble": True, "fold": fold}

    def reset(self) -> LatticeEngine:
        """Go back to the state before the first draw.

        Returns:
            The engine itself.

        >>> import llhd
        >>> engine = llhd.LatticeEngine(2, rng=0)
        >>> bool((engine.random(8) == engine.reset().random(8)).all())
        True
        """
        self._design = None
        return super().reset()

    def _random(self, n: int = 1, *, workers: int = 1) -> np.ndarray:
        if n == 0:
            return np.empty((0, self.d))
        if self._design is not None and self._design.n == n:
            self._design = replace(self._design, shift=self.rng.integers(n, size=self.d))
        else:
            self._design = lattice_design(n, self.d, criterion=self.criterion, seed=self.rng)
        points = self._design.points(device=CPU)
        if self.scramble:
            points = (points + torch.from_numpy(self.rng.random(self.d))) % 1
        return (tent(points) if self.fold else points).numpy()
