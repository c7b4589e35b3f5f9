"""Progress bars that keep out of log files."""

from __future__ import annotations

from tqdm import tqdm


def progress_bar(text: str, steps: int, show: bool | None) -> tqdm:
    """A progress bar. By default it shows only on a terminal, and after a second."""
    hide = None if show is None else not show
    return tqdm(total=steps, desc=text, disable=hide, delay=0 if show else 1, leave=False)
