"""Emulate one function."""

from __future__ import annotations

from pathlib import Path

from torch import Tensor

from llhd import plots

from .charts import panels
from .config import Emulate
from .records import Row, markdown, save_figure
from .rivals import trial


def run(config: Emulate, folder: Path, device: str) -> list[Row]:
    function = config.function | {"runs": config.runs}
    row, true, mean = trial(
        function, config.method, config.window, config.queries, config.seed, device
    )
    draw_predictions(true, mean, folder / "predictions.png")
    print(markdown(list(row), [list(row.values())]))
    return [row]


def draw_predictions(true: Tensor, mean: Tensor, path: Path) -> None:
    figure, (ax,) = panels(1)
    plots.predictions(true, mean, ax=ax)
    save_figure(figure, path)
