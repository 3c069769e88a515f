"""Draw a tuning's curves. matplotlib is optional, so it is imported only here, and late."""

from pathlib import Path
from typing import Any

from hashstore.errors import Error, InputError

PANEL_INCHES = (5.2, 4.0)
PANELS_PER_ROW = 3


def _new_figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise Error(
            "--plot needs matplotlib: install hashstore with its 'plot' extra, "
            "or run 'pip install matplotlib'"
        ) from None
    return Figure(layout="constrained")


def _use_log_x(panel: Any) -> None:
    """A logarithmic axis with few labels, since matplotlib's own overlap on a short one."""
    from matplotlib.ticker import LogLocator

    panel.set_xscale("log")
    least, most = panel.get_xlim()
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if most < 300 * least else (1,)))
    panel.xaxis.set_major_formatter("{x:,.7g}")
    panel.minorticks_off()


def require_drawable(path: str) -> None:
    """Fail now, rather than after a long tuning."""
    formats = _new_figure().canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats:
        raise InputError(f"expected --plot to name a .png, .svg or .pdf file, got {path!r}")
    if not Path(path).parent.is_dir():
        raise InputError(f"cannot write {path}: there is no directory {Path(path).parent}")


def draw(report: Any, path: str) -> None:
    """One panel for each of `report.curves`."""
    figure = _new_figure()
    columns = min(len(report.curves), PANELS_PER_ROW)
    rows = -(-len(report.curves) // columns)
    figure.set_size_inches(PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
    for number, curve in enumerate(report.curves, 1):
        panel = figure.add_subplot(rows, columns, number)
        panel.plot(curve.x, curve.y, marker="." if len(curve.x) <= 40 else None)
        panel.set(title=curve.title, xlabel=curve.x_label, ylabel=curve.y_label)
        if curve.log_x:
            _use_log_x(panel)
        panel.grid(alpha=0.3)
        if curve.chosen is not None:
            x, y = curve.chosen
            label = f"chosen: {x:,.6g}, {y:.3g}"
            panel.plot([x], [y], "o", color="crimson", markersize=8, label=label)
            panel.legend()
    figure.savefig(path, dpi=130)
