"""Figures 5 to 8: how well each detector does."""

import numpy as np

from cosim.api.reproduce import Reproduction
from cosim.api.verdicts import agrees, always, at_least, at_most, judge
from cosim.charts import Chart, Table
from scenarios.papers.timing.trials import (
    ANNOTATED,
    FAST,
    JITTER,
    MISTAKEN,
    OURS,
    PAPERS,
    STRATEGIES,
    Cell,
    Results,
)

_PROPOSED = [name for name in PAPERS if name != "cusum"]
_CORRELATION, _LEARNED = _PROPOSED[:2], _PROPOSED[2:]


def report(r: Reproduction, results: Results) -> None:
    rows = [
        [
            cell.clock,
            cell.jitter,
            *cell.attack,
            name,
            results.auc(cell, name),
            _detected(results, cell, name),
        ]
        for cell, peaks in results.peaks.items()
        if cell.attack
        for name in peaks
    ]
    columns = ["clock", "jitter_s", "strategy", "goal_s", "duration_s", "detector", "auc"]
    r.save("cells", Table("Cells", [*columns, "detected_at_1_percent"], rows))
    text = (
        f"Each cell has {results.count:,} attacked sequences of 2,000 s, set against its clock's "
        f"{results.count:,} clean ones. A sequence scores its highest value. The detectors that "
        "learn were trained on other sequences. The GLR detectors are not in the paper."
    )
    r.section("Detection", text, _roc(results), r.save("auc", _summary(results)))
    for clock in "AB":
        maps = [_map(results, name, clock, name) for name in [*PAPERS, "glr"]]
        r.section(f"Fig. 6: AUC on clock {clock}, rectangular attacks", *maps)
    maps = [_map(results, strategy, "B", "model-based", strategy) for strategy in STRATEGIES]
    r.section("Fig. 7: AUC of the model-based detector on clock B, by strategy", *maps)
    titles = ["right: σ* = 22, θ = 1e-6", "σ* = 2.2", "θ = 1", "σ* = 2.2 and θ = 1"]
    names = ["model-based", *MISTAKEN]
    maps = [_map(results, title, "B", name) for title, name in zip(titles, names, strict=True)]
    r.section("Fig. 8: AUC of the model-based detector on clock B, with wrong parameters", *maps)
    _judge_figure_5(r, results)
    _judge_figure_6(r, results)
    _judge_figures_7_and_8(r, results)


def _threshold(results: Results, cell: Cell, detector: str) -> float:
    """Return the threshold that 1% of the clean sequences pass."""
    return float(np.quantile(results.pair(cell, detector)[0], 0.99))


def _detected(results: Results, cell: Cell, detector: str) -> float:
    return float(np.mean(results.pair(cell, detector)[1] > _threshold(results, cell, detector)))


def _roc(results: Results) -> Chart:
    cell = Cell("A", FAST)
    caption = "Clock A, under a rectangular attack of 100 µs over 100 s."
    chart = Chart("Fig. 5: ROC curves", "true positive rate", "false positive rate", caption)
    for name in [*PAPERS, "glr"]:
        clean, attacked = results.pair(cell, name)
        levels = np.append(np.unique([clean, attacked])[::-1], -np.inf)
        rates = [(scores[:, None] > levels).mean(axis=0) for scores in (clean, attacked)]
        chart.line(rates[0], rates[1], f"{name} ({results.auc(cell, name):.3f})")
    return chart


def _summary(results: Results) -> Table:
    attacks = [FAST, *ANNOTATED]
    rows = [
        [clock + ", 1 µs jitter" * bool(jitter), name]
        + [round(results.auc(Cell(clock, attack, jitter), name), 3) for attack in attacks]
        + [float(f"{_threshold(results, Cell(clock, FAST, jitter), name):.3g}")]
        for clock, jitter in (("A", 0.0), ("B", 0.0), ("B", JITTER))
        for name in [*PAPERS, *OURS]
        if name in results.peaks[Cell(clock, None, jitter)]
    ]
    columns = ["Clock", "Detector", *(f"{a.strategy} {a.duration:g} s" for a in attacks)]
    return Table("AUC for a goal of 100 µs", [*columns, "Threshold for 1% false alarms"], rows)


def _map(
    results: Results, title: str, clock: str, detector: str, strategy: str = "rectangular"
) -> Chart:
    durations = [f"{duration:g}" for duration in results.durations]
    goals = [f"{1e6 * goal:g}" for goal in results.goals]
    values = results.map(clock, detector, strategy).round(3)
    return Chart(title, "goal (µs)", "duration (s)").heat(durations, goals, values, (0.5, 1.0))


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.2f}" for name, value in values.items())


def _judge_figure_5(r: Reproduction, results: Results) -> None:
    cell = Cell("A", FAST)
    aucs = {name: results.auc(cell, name) for name in PAPERS}
    found = {name: _detected(results, cell, name) for name in _CORRELATION}
    r.claim(
        "The correlation detectors are near perfect on clock A at 100 µs over 100 s (Fig. 5)",
        "close to TPR 1 at FPR 0, taken as always at an FPR of 1%",
        f"AUC {_listed({n: aucs[n] for n in found})}; TPR at an FPR of 1% {_listed(found)}",
        judge(always(list(found.values()))),
    )
    beaten = [aucs[a] > aucs[b] for a in _CORRELATION for b in _LEARNED]
    r.claim(
        "There they beat the auto-encoder and the forest (Fig. 5)",
        "they outperform all others",
        f"AUC {_listed({name: aucs[name] for name in _PROPOSED})}",
        judge(beaten),
    )
    r.claim(
        "There CUSUM is close to chance (Fig. 5)",
        "very close to a random detector, whose AUC is 0.5",
        f"AUC {aucs['cusum']:.2f}",
        judge(agrees(aucs["cusum"], 0.5)),
    )


def _judge_figure_6(r: Reproduction, results: Results) -> None:
    maps = {(clock, name): results.map(clock, name) for clock in "AB" for name in PAPERS}
    a, b = ({name: float(maps[clock, name].mean()) for name in PAPERS} for clock in "AB")
    means = f"mean AUC on clock A: {_listed(a)}; on B: {_listed(b)}"
    ahead = [on[name] > on["cusum"] for on in (a, b) for name in _PROPOSED]
    r.claim(
        "All four proposed detectors beat CUSUM on both clocks (Fig. 6)",
        "CUSUM is much inferior",
        means,
        judge(ahead),
    )
    gains = {name: a[name] - b[name] for name in PAPERS}
    r.claim(
        "Every detector does better on clock A than on B (Fig. 6)",
        "better for clock A",
        f"gain in mean AUC: {_listed(gains)}",
        judge([gain > 0 for gain in gains.values()]),
    )
    last = {c: min(_PROPOSED, key=on.__getitem__) for c, on in (("A", a), ("B", b))}
    worst = [name == "auto-encoder" for name in last.values()]
    r.claim(
        "The auto-encoder is the weakest of the four (Fig. 6)",
        "clearly inferior",
        f"the weakest is {last['A']} on clock A and {last['B']} on B",
        judge(worst),
    )
    leads = {"A": a["forest"] - a["model-based"], "B": b["forest"] - b["model-based"]}
    order = [leads["A"] > 0, leads["B"] < 0]
    r.claim(
        "The forest is slightly ahead of correlation on clock A, and slightly behind on B (Fig. 6)",
        "very close, taken as within 0.05",
        f"the forest's lead in mean AUC: {_listed(leads)}",
        judge(order, at_most(np.abs(list(leads.values())), 0.05)),
    )
    gap = max(np.abs(maps[c, "model-based"] - maps[c, "model-free"]).max() for c in "AB")
    r.claim(
        "The model-based and model-free detectors do equally well (Fig. 6)",
        "comparable, taken as within 0.05",
        f"their AUCs differ by at most {gap:.2f}",
        judge(at_most(gap, 0.05)),
    )


def _judge_figures_7_and_8(r: Reproduction, results: Results) -> None:
    aucs = {a.strategy: results.auc(Cell("B", a), "model-based") for a in ANNOTATED}
    r.claim(
        "The rectangular attack is the hardest to detect at 100 µs over 200 s (Fig. 7)",
        "significantly harder",
        f"AUC {_listed(aucs)}",
        judge(min(aucs, key=aucs.__getitem__) == "rectangular"),
    )
    cell = Cell("B", ANNOTATED[0])
    losses = {name: aucs["rectangular"] - results.auc(cell, name) for name in MISTAKEN}
    one, both = max(losses["wrong-ratio"], losses["wrong-reversion"]), losses["both-wrong"]
    r.claim(
        "One wrong parameter costs little, and two cost much (Fig. 8)",
        "insignificant, then fairly significant; the line is taken as 0.05",
        f"loss of AUC at 100 µs over 200 s: {_listed(losses)}",
        judge(at_most(one, 0.05), at_least(both, 0.05), both > one),
    )
