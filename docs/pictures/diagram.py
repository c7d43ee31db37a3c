"""The block diagram of the predictor and the load estimator."""

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from docs.pictures import IMAGES
from docs.pictures.plots import OURS

# The left edge, the middle height, the width and the text. The last two are the process's.
BLOCKS = (
    (1.4, 4, 1.7, "Controller"),
    (4.6, 2.6, 1.5, "The same\ndead time"),
    (6.7, 2.6, 1.5, "Model of\nthe lags"),
    (6.7, 0.9, 1.5, "Load\nestimator"),
    (1.4, 1.7, 1.7, "Predictor"),
    (4.6, 4, 1.5, "Dead time"),
    (6.7, 4, 1.5, "Lags"),
)
ARROWS = (
    [(0.2, 4), (1.4, 4)],
    [(3.1, 4), (4.6, 4)],
    [(6.1, 4), (6.7, 4)],
    [(8.2, 4), (10, 4)],
    [(4.25, 5), (4.25, 4)],
    [(3.8, 4), (3.8, 2.6), (4.6, 2.6)],
    [(6.1, 2.6), (6.7, 2.6)],
    [(8.2, 2.6), (9.22, 2.6)],
    [(9.4, 4), (9.4, 2.78)],
    [(9.4, 2.42), (9.4, 0.9), (8.2, 0.9)],
    [(7.45, 1.3), (7.45, 2.2)],
    [(3.8, 2.6), (3.8, 1.7), (3.1, 1.7)],
    [(6.7, 0.9), (2.25, 0.9), (2.25, 1.3)],
    [(2.25, 2.1), (2.25, 3.6)],
)
LABELS = (
    (0.2, 4.18, "set point"),
    (3.3, 4.18, "MV"),
    (9.6, 4.18, "PV"),
    (4.35, 4.95, "load"),
    (7.4, 4.75, "The process"),
    (8.3, 2.85, "expected\nPV"),
    (8.35, 0.5, "innovation"),
    (7.55, 1.75, "correction"),
    (3.5, 0.65, "estimated load and present state"),
    (4.0, 1.7, "moves still inside\nthe dead time"),
    (0.65, 2.85, "the PV one dead\ntime from now"),
)


def predictor():
    figure = Figure(figsize=(9, 4.3))
    page = figure.add_axes((0, 0, 1, 1), xlim=(0, 10.2), ylim=(0.25, 5.2), aspect="equal")
    page.axis("off")
    page.add_patch(Rectangle((4.05, 3.4), 4.4, 1.2, color="0.92"))
    for index, (left, middle, width, text) in enumerate(BLOCKS):
        edge = OURS if index < len(BLOCKS) - 2 else "0.2"
        page.add_patch(Rectangle((left, middle - 0.4), width, 0.8, fc="white", ec=edge, lw=1.6))
        page.text(left + width / 2, middle, text, ha="center", va="center", size=11)
    page.text(9.4, 2.6, "−", ha="center", va="center", bbox={"boxstyle": "circle", "fc": "white"})
    style = {"arrowstyle": "-|>", "color": "0.2", "shrinkA": 0, "shrinkB": 0}
    for *line, tip in ARROWS:
        page.plot(*zip(*line, strict=True), color="0.2", linewidth=1)
        page.annotate("", tip, line[-1], arrowprops=style)
    for x, y, text in LABELS:
        page.text(x, y, text, va="center", color="0.25")
    figure.savefig(IMAGES / "predictor.png", dpi=110)
