"""What every `--plot` and report shares. matplotlib is imported late, and pyplot is never used."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings, filterwarnings

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.writable import check_can_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
"""Okabe and Ito's hues, which colour-blind readers can tell apart."""

_FORMATS = (".png", ".svg", ".pdf")


def literal(text: str) -> str:
    """A user's text for a title or label, so that "$5 or $10" is not read as a formula."""
    return text.replace("$", r"\$")


def check_can_plot(path: Path) -> None:
    """Refuse now, before long work, what `figure_file` would refuse after it."""
    if path.suffix.lower() not in _FORMATS:
        raise EvenbidError(f"{path}: not a kind of picture; end the name with {' or '.join(_FORMATS)}")
    check_can_write(path)


@contextmanager
def figure_file(path: Path, width_in: float = 9.0, height_in: float = 4.0) -> Iterator["Figure"]:
    """An empty figure in the project's style, saved to `path` when the block ends."""
    check_can_plot(path)
    with drawing(width_in, height_in) as figure:
        yield figure
        figure.savefig(path)


@contextmanager
def drawing(width_in: float, height_in: float, style: Mapping[str, Any] | None = None) -> Iterator["Figure"]:
    """An empty figure in the project's style, to be saved within the block."""
    from cycler import cycler
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    settings: dict[Any, Any] = {
        "axes.prop_cycle": cycler(color=COLOURS),
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.formatter.useoffset": False,
        "font.size": 9,
        "legend.frameon": False,
        "lines.linewidth": 1.3,
        **(style or {}),
    }
    with rc_context(settings), catch_warnings():
        filterwarnings("ignore", "Glyph .* missing from font")
        yield Figure(figsize=(width_in, height_in), dpi=100, layout="constrained")
