"""A PINN's losses and error as it trains: for the CSV, the picture and any logger."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from llhd import pinn
from llhd.plots.axes import literal

from .charts import panels
from .equations.references import Reference
from .records import Row, read_rows, save_figure, write_rows

#: Without ``log_every``, the rows are at most this share of the steps so far apart.
SPACING = 0.01


class Curves:
    """A callback of ``solve``. A run that ``resumes`` keeps the rows that are in the folder."""

    def __init__(
        self,
        folder: Path,
        reference: Reference | None,
        logger: Any,
        every: int | None,
        resumes: bool,
    ) -> None:
        self.path = folder / "curves.csv"
        self.reference = reference and reference.thinned()
        self.logger = logger
        self.every = every
        earlier = read_rows(self.path) if resumes and self.path.exists() else []
        self.rows = {row["step"]: row for row in earlier}
        self._before = earlier[-1]["seconds"] if earlier else 0.0

    def __call__(self, status: pinn.Status) -> None:
        if status.step % (self.every or max(1, int(SPACING * status.step))) == 0:
            error = self.reference and self.reference.error(status.predict)
            self._add(status.step, status.seconds, {"loss": status.loss, **status.losses}, error)

    def end_with(self, solution: pinn.Solution, seconds: float, error: float | None) -> None:
        """The last row has the error of the finished solution."""
        if steps := len(solution.history["loss"]):
            losses = {name: float(own[-1]) for name, own in solution.history.items()}
            self._add(max(steps, *self.rows, 0), seconds, losses, error)

    def _add(self, step: int, seconds: float, losses: Row, error: float | None) -> None:
        values = losses | ({} if error is None else {"error": error})
        self.rows[step] = {"step": step, "seconds": self._before + seconds} | values
        for name, value in values.items() if self.logger else ():
            self.logger.add_scalar(name, value, step)

    def close(self) -> None:
        if self.logger:
            self.logger.close()
        if not self.rows:
            return
        rows = [self.rows[step] for step in sorted(self.rows)]
        write_rows(self.path, rows)
        names = list(dict.fromkeys(name for row in rows for name in row))[2:]
        figure, axes = panels(1 + ("error" in names))
        for name in names:
            ax = axes[-1 if name == "error" else 0]
            steps, values = zip(*((r["step"], r[name]) for r in rows if name in r), strict=True)
            ax.plot(steps, values, label=literal(name), lw=2 if name in ("loss", "error") else 1)
            ax.set(
                yscale="log",
                xlabel="step",
                ylabel="relative L2 error" if name == "error" else "loss",
            )
        axes[0].legend(frameon=False, fontsize="small")
        save_figure(figure, self.path.with_suffix(".png"))
