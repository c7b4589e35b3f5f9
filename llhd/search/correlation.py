"""Σᵢ rest(i)·φ(i·v mod n) for every v of P(n) at once."""

from __future__ import annotations

import torch

from llhd.search.units import divisor_grids, pool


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
        self.blocks = []
        for q, grid in grids:
            index = grid * (n // q)
            # Listing both i and n − i counts a term twice; i = n/2 is its own mirror.
            once = 1.0 if q % 4 == 0 or q == 2 else 0.5
            spectrum = torch.fft.rfftn(phi[index]) * (once * whole.numel() / grid.numel())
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
            block = torch.fft.rfftn(block.view(-1, *index.shape), dim=self.axes)
            total[where].addcmul_(block.conj(), spectrum)
        sums = torch.fft.irfftn(total, s=self.shape, dim=self.axes).flatten(1)
        return sums.gather(1, self.order.expand(len(rest), -1))
