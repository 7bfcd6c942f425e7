"""Figures of a whole chip."""

import numpy as np
from matplotlib.figure import Figure

from metroloop.controller.record.stored_run import StoredRun
from metroloop.reporting.history import History
from metroloop.reporting.style import BLUE, VERMILION, label, new_figure


def targets_figure(run: StoredRun) -> Figure:
    targets = run.result.targets
    size = len(run.result.parameters)
    are_pairs = len(targets[0].target) > 1
    places = np.arange(len(targets)) if are_pairs else np.array([t.target[0] for t in targets])
    is_doubtful = np.array([target.doubtful for target in targets])
    estimates, errors = np.array([(t.estimate, t.uncertainty) for t in targets]).swapaxes(0, 1)
    figure, axes = new_figure(size, height=1.4 + 1.8 * size)
    kinds = (~is_doubtful, "o", BLUE, "sound"), (is_doubtful, "x", VERMILION, "doubtful")
    for n, panel in enumerate(axes):
        scale = History(run).scale(n, [estimates[:, n] + side * errors[:, n] for side in (-1, 1)])
        for rows, marker, colour, words in kinds:
            if rows.any():
                values = places[rows], scale(estimates[rows, n]), errors[rows, n] / scale.size
                panel.errorbar(*values, fmt=marker, ms=4, color=colour, elinewidth=0.8, label=words)
        panel.set_ylabel(label(scale.name, scale.unit))
    axes[-1].set_xlabel("pair, in the order of the table" if are_pairs else "qubit")
    axes[-1].locator_params(axis="x", integer=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
