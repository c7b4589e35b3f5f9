"""Σᵢ rest(i)·φ(i·v mod n) for every v of P(n) at once."""

from __future__ import annotations

from typing import Any

import torch

from llhd.search.units import divisor_grids, pool

#: The most axes that MKL transforms in one call.
MAX_AXES = 7


class TableCorrelation:
    """One matrix product with a table of φ. For small n it beats the FFT's many small calls."""

    def __init__(self, n: int, phi: torch.Tensor) -> None:
        candidates = torch.from_numpy(pool(n)).to(phi.device)
        index = torch.arange(1, n // 2 + 1, device=phi.device)
        self.table = phi[index[:, None] * candidates % n]

    def __call__(self, rest: torch.Tensor) -> torch.Tensor:
        """From ``rest`` ``(B, n // 2)``, over i = 1…n/2, to ``(B, p(n))``."""
        return rest @ self.table


class FourierCorrelation:
    """O(n log n) for any n.

    The i with gcd(i, n) = n/q are the units mod q, scaled. Their part of the sum is a
    correlation over a product of cyclic groups, which one FFT turns into a product. A character
    mod q is also one mod n, so all the spectra add into one and a single inverse FFT remains.
    """

    def __init__(self, n: int, phi: torch.Tensor) -> None:
        grids = [(q, grid) for q, grid in divisor_grids(n, phi.device) if q > 1]
        whole = grids[0][1]
        self.shape = whole.shape
        self.axes = tuple(range(-whole.ndim, 0))
        # Unless 4 divides n, the grid lists both v and −v.
        self.order = torch.minimum(whole, n - whole).flatten().argsort()[:: 2 if n % 4 else 1]
        self.blocks: list[tuple[torch.Tensor, torch.Tensor, Any]] = []
        for q, grid in grids:
            index = grid * (n // q)
            # Listing both i and n − i counts a term twice; i = n/2 is its own mirror.
            once = 1.0 if q % 4 == 0 or q == 2 else 0.5
            spectrum = _transform(phi[index], self.axes) * (once * whole.numel() / grid.numel())
            strides = [
                slice(None, None, a // b) for a, b in zip(self.shape, grid.shape, strict=True)
            ]
            self.blocks.append((torch.minimum(index, n - index) - 1, spectrum, (..., *strides)))

    def __call__(self, rest: torch.Tensor) -> torch.Tensor:
        """From ``rest`` ``(B, n // 2)``, over i = 1…n/2, to ``(B, p(n))``."""
        largest = self.blocks[0][1]
        total = largest.new_zeros(len(rest), *largest.shape)
        for index, spectrum, where in self.blocks:
            block = rest.gather(1, index.view(1, -1).expand(len(rest), -1))
            block = _transform(block.view(-1, *index.shape), self.axes)
            total[where].addcmul_(block.conj(), spectrum)
        for axis in self.axes[:-MAX_AXES]:
            total = torch.fft.ifft(total, dim=axis)
        sums = torch.fft.irfftn(total, self.shape[-MAX_AXES:], self.axes[-MAX_AXES:]).flatten(1)
        return sums.gather(1, self.order.expand(len(rest), -1))


def _transform(values: torch.Tensor, axes: tuple[int, ...]) -> torch.Tensor:
    """``rfftn`` over any number of axes."""
    spectrum = torch.fft.rfftn(values, dim=axes[-MAX_AXES:])
    for axis in axes[:-MAX_AXES]:
        spectrum = torch.fft.fft(spectrum, dim=axis)
    return spectrum
