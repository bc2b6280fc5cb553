"""How each class fares, from the confusion matrix of Lava's answers."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cqp_deploy.reporting.canvas import canvas, whole_ticks
from cqp_deploy.reporting.document import Grid, Section, count, percent

Confusion = Sequence[Sequence[int]]

MOST_IN_A_TABLE = 20


def classes_section(confusion: Confusion, names: Sequence[str]) -> Section:
    matrix = np.array(confusion)
    names = list(names) if len(names) == len(matrix) else list(map(str, range(len(matrix))))
    rows = []
    for number, name in enumerate(names):
        right, samples, answers = (
            matrix[number, number],
            matrix[number].sum(),
            matrix[:, number].sum(),
        )
        wrong = np.where(np.arange(len(names)) == number, 0, matrix[number])
        shares = (percent(right / total if total else None, 1) for total in (samples, answers))
        rows.append([name, names[wrong.argmax()] if wrong.any() else "–", count(samples), *shares])
    columns = ["Class", "Most often taken for", "Samples", "Recall", "Precision"]
    section = Section("Classes", [Grid(columns, rows, labels=2)])
    if len(names) <= MOST_IN_A_TABLE:
        cells = [
            [name, *(count(n) if n else "·" for n in row)]
            for name, row in zip(names, matrix, strict=True)
        ]
        section.parts.append(
            "The confusion matrix has a row for each true class, and a column for each answer."
        )
        section.parts.append(Grid(["True class", *names], cells))
    return section


def confusion_figure(confusion: Confusion) -> Figure:
    matrix = np.array(confusion)
    figure, axes = canvas("Answer (class number)", "True class (number)")
    image = axes.imshow(
        matrix / matrix.sum(axis=1, keepdims=True).clip(min=1), cmap="Blues", vmin=0, vmax=1
    )
    figure.colorbar(image, label="Share of the class (0 to 1)")
    whole_ticks(axes.xaxis, axes.yaxis)
    return figure
