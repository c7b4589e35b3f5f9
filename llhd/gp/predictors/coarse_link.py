"""How a coarse simulator's prediction enters that of the fine one.

On the fine output's standardised scale, z = weight·z(coarse) + a Gaussian process. It is the
autoregressive model of Kennedy and O'Hagan, in Le Gratiet's recursive form.
"""

from __future__ import annotations

from torch import Tensor

from llhd._device.state import State, with_fields
from llhd.gp.data.transforms import OutputTransform


@with_fields
class CoarseLink(State):
    KEYS = ("weight", "limits")

    #: ``(K, 1)``. It is 0 for an output that the coarse simulator does not help.
    weight: Tensor
    #: ``(2, K, 1)``: the values between which the fine output's transform is defined.
    limits: Tensor

    def forward(
        self, transform: OutputTransform, mean: Tensor, std: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The coarse simulator's contribution to z, from its mean and std ``(K, q)`` in the user's
        units.
        """
        z = transform(mean.clamp(self.limits[0], self.limits[1]))
        if std is not None:
            std = self.weight.abs() * std / transform.derivative(z).clamp(min=1e-300)
        return self.weight * z, std
