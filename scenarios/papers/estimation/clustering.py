"""Figure 3: what the clusters look like, and what they lose."""

import numpy as np
import scipy.linalg

from cosim.api.reproduce import Reproduction
from cosim.api.verdicts import at_most, judge
from cosim.charts import GREY, RED, Chart, Table
from federates.estimation.clusters import Clusters
from scenarios.papers.estimation.system import PAPER_COUNT, PaperSystem

_PAPER_ERRORS = {67: 2.24e-8, 62: 1.02e-6, 53: 0.02, 44: 0.047, 21: 0.07, 8: 0.76}


def trajectories(r: Reproduction, system: PaperSystem) -> None:
    """Draw the largest cluster of frequencies and of injections, with a surrogate of each."""
    model, truth, tree = system.model, system.step_response, system.clusters()
    labels = tree.by_count(PAPER_COUNT)
    rebuilt = truth @ tree.surrogates(labels, system.everything)[0].T
    charts, misses, saved = [], [], {"time": system.time}
    for quantity, noun, unit, scale in (
        ("freq", "frequencies", "mHz", 1e3),
        ("p", "injections", "MW", 100),
    ):
        kind = model.quantities == quantity
        members = np.flatnonzero(kind & (labels == np.bincount(labels[kind]).argmax()))
        chart = Chart(f"A cluster with {len(members)} {noun}", unit)
        for member in members.tolist():
            name = model.names[member]
            saved |= {name: truth[:, member], f"{name} surrogate": rebuilt[:, member]}
            chart.line(
                system.time, scale * truth[:, member], "members", GREY, legend=member == members[0]
            )
        largest = members[np.abs(truth[:, members]).sum(axis=0).argmax()]
        name = f"surrogate of {model.names[largest]}"
        charts.append(chart.line(system.time, scale * rebuilt[:, largest], name, RED, "dot"))
        miss = np.linalg.norm((rebuilt - truth)[:, members]) / np.linalg.norm(truth[:, members])
        misses.append((len(members), noun, miss))
    r.save(
        "trajectories", Table("", list(saved), np.column_stack([*saved.values()])[2::3].tolist())
    )
    # A cluster of one member has no surrogate but itself.
    errors = [float(miss) if count > 1 else np.inf for count, _, miss in misses]
    r.claim(
        "Surrogates follow the members of a frequency cluster and of a power cluster",
        "Figures 3a and 3b, taken as within 15%",
        "; ".join(f"{count} {noun} within {miss:.1%}" for count, noun, miss in misses),
        judge(at_most(errors, 0.15)),
    )
    sizes = np.bincount(labels)
    r.section(
        "Cluster trajectories",
        f"The load at bus 3 is 10 MW higher from 20 s to 200 s. Of {PAPER_COUNT} clusters among "
        f"{len(labels)} states, the largest has {sizes.max()} and {(sizes == 1).sum()} have "
        "one member. Such a state reproduces itself exactly, but has no substitute under attack.",
        *charts,
    )


def error_by_count(r: Reproduction, system: PaperSystem) -> None:
    trees = {
        "Controllability Gramian, slow loads": system.clusters(),
        "Controllability Gramian, white loads": system.clusters(memory=1e-6),
        "Observability Gramian, as printed": _as_printed(system),
    }
    truth, counts = system.step_response, list(_PAPER_ERRORS)
    errors = {"Paper": _PAPER_ERRORS}
    for name, tree in trees.items():
        matrices = {k: tree.surrogates(tree.by_count(k), system.everything)[0] for k in counts}
        errors[name] = {k: system.error(truth @ m.T, truth) for k, m in matrices.items()}
    chart = Chart("Error against cluster count", "error", "clusters").log()
    for name, row in errors.items():
        chart.line(counts, list(row.values()), name, mode="lines+markers")
    rows = [[name, *row.values()] for name, row in errors.items()]
    caption = "The paper does not define its error. Ours is the root mean square, over the four "
    caption += "kinds of state, of ‖surrogate - truth‖ / ‖truth‖. No state is attacked."
    table = Table("Error against cluster count", ["Clusters", *map(str, counts)], rows, caption)
    r.section("Error against cluster count", r.save("error_by_count", table), chart)

    ours, _, printed = (errors[name] for name in trees)
    rising = bool((np.diff(list(ours.values())) > 0).all())
    r.claim(
        "The error rises as clusters get fewer",
        "0.047 with 44 clusters, 0.76 with 8",
        f"{ours[44]:.3f} with 44, {ours[8]:.2f} with 8",
        judge(rising, at_most([ours[44], ours[8]], [0.047, 0.76])),
    )
    for name, row in (("controllability", ours), ("observability", printed)):
        r.claim(
            f"{PAPER_COUNT} clusters from the {name} Gramian lose about 7%",
            "0.07, said to be from the observability Gramian",
            f"{row[PAPER_COUNT]:.3g}",
            judge(at_most(row[PAPER_COUNT], 0.07)),
        )


def _as_printed(system: PaperSystem) -> Clusters:
    """Equations 12 and 13, with frequency in per-unit and the zero mode projected out."""
    model = system.model
    unit = np.where(model.is_frequency, system.network.nominal_hz, 1.0)
    dynamics = model.dynamics * unit / unit[:, None]
    right, left = (scipy.linalg.null_space(a, rcond=1e-12) for a in (dynamics, dynamics.T))
    outputs = np.eye(len(unit)) - right @ left.T / (left.T @ right)
    shifted = dynamics - (np.eye(len(unit)) - outputs)
    gramian = scipy.linalg.solve_continuous_lyapunov(shifted.T, -outputs.T @ outputs)
    return Clusters((gramian + gramian.T) / 2 * np.outer(unit, unit), np.zeros(len(unit)))
