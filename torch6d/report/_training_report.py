"""The report of ``torch6d train``."""

from matplotlib.figure import Figure

from torch6d.report._report import Plot, Report, Table, number


def training_report(
    history: list[dict[str, float]], figure: Figure, facts: dict[str, str], update: str
) -> Report:
    first, last = history[0], history[-1]
    scores = [name for name in last if name.startswith("val/")]
    learned = [name for name in last if "/" in name and name not in scores]

    def table(title: str, names: list[str], caption: str) -> Table:
        rows = [[name.removeprefix("val/"), number(first[name]), number(last[name])] for name in names]
        return Table(title, ["", f"step {first['step']:.0f}", f"step {last['step']:.0f}"], rows, caption)

    errors = {
        key: last[f"val/{key}"]
        for key in ("position_rmse_m", "rotation_rmse_rad", "nees")
        if f"val/{key}" in last
    }
    metrics = {
        "estimators": {update: errors} if errors else {},
        "bounds": {},
        "learned": {name: last[name] for name in learned},
        "history": history,
    }
    tables = [
        table(
            "Learned values",
            learned,
            "Standard deviations in metres and radians; a scale multiplies the stated standard deviation.",
        ),
        table(
            "Validation",
            scores,
            "NIS and NEES are divided by their degrees of freedom, and are 1 when the noise is right.",
        ),
    ]
    return Report(
        "Training", facts, metrics, [], tables, [Plot("training", "Progress", figure, "After each epoch.")]
    )
