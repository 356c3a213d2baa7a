"""Plots for the performance page."""

import os
import pathlib

FOLDER_VARIABLE = "JAXHYPER_FIGURES"


def save_curves(name, label, x, panels, scale="linear"):
    """Draw `{y label: {curve label: values}}` side by side, if a folder for figures is set."""
    if FOLDER_VARIABLE not in os.environ:
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * len(panels), 3), layout="constrained")
    for ax, (quantity, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for curve, values in curves.items():
            ax.plot(x, values, "o-", label=curve)
        ax.set(xlabel=label, ylabel=quantity, xscale=scale, yscale="log")
        ax.set_xticks(x, [f"{each:g}" for each in x])
        ax.set_xticks([], minor=True)
        ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(pathlib.Path(os.environ[FOLDER_VARIABLE], f"{name}.png"), dpi=100)
