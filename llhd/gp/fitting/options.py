"""What a fit is told beside its runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from llhd.gp.data.bounds import Bounds
from llhd.gp.predictors.two_level import TwoLevelGP


class Options(NamedTuple):
    family: str | None
    nugget: float | None
    #: The number of leading columns that are numeric.
    numeric: int
    seed: int
    progress: bool | None
    #: Whether the outputs share kernels.
    share: bool = False
    #: Whether the noise may turn out to vary over the inputs.
    learns_noise: bool = False
    #: By output, if any has them.
    bounds: Sequence[Bounds] = ()
    #: The emulator of a coarse simulator, on the same encoding.
    coarse: TwoLevelGP | None = None

    #: By output, in place of ``family``.
    families: Sequence[str] = ()
    #: Whether the search tries directions.
    tilts: bool = True

    def family_of(self, output: int) -> str | None:
        return self.families[output] if self.families else self.family

    def bounds_of(self, output: int) -> Bounds:
        return self.bounds[output] if self.bounds else (None, None)
