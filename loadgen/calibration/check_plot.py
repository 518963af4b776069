"""The picture of a check: measured beside predicted latency, for each model and load."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from loadgen.calibration.check_figures import PERCENTS, Comparison
from loadgen.reports.style import GREY, INK, VERMILION, new_figure, plain, save_png, shared_legend


def plot_comparisons(comparisons: Sequence[Comparison], title: str, path: Path) -> None:
    """Draw a panel for each percentile, and in it a line for each comparison."""
    height_inches = min(1.8 + 0.26 * len(comparisons), 200)
    figure, panels = new_figure(title, 1, len(PERCENTS), (11, height_inches))
    for axes, percent in zip(panels, PERCENTS, strict=True):
        places = [place for place, each in enumerate(comparisons) if each.error(percent) is not None]
        measured_ms = [comparisons[place].measured.latency_ms[percent] for place in places]
        predicted_ms = [comparisons[place].predicted.latency_ms[percent] for place in places]
        axes.hlines(places, measured_ms, predicted_ms, color=GREY)
        axes.plot(measured_ms, places, "o", color=INK, fillstyle="none", markersize=8, label="measured")
        axes.plot(predicted_ms, places, "o", color=VERMILION, markersize=4, label="predicted")
        axes.set(xlabel=f"p{percent} latency (ms)", ylim=(len(comparisons) - 0.5, -0.5))
        names = [plain(f"{each.load}: {each.label}") if axes is panels[0] else "" for each in comparisons]
        axes.set_yticks(range(len(comparisons)), names)
        if places:
            axes.set(
                xscale="log",
                xlim=(min(*measured_ms, *predicted_ms) / 1.6, max(*measured_ms, *predicted_ms) * 1.6),
            )
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
    shared_legend(figure)
    save_png(figure, path)
