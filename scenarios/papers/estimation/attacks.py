"""The observers under attacks on 30 to 70% of the measurements. The paper runs no attack."""

import numpy as np

from cosim.api.reproduce import Reproduction
from cosim.api.verdicts import always, at_least, at_most, judge
from cosim.charts import Chart, Table
from cosim.streams import Array
from federates.estimation.kalman import KalmanFilter
from federates.estimation.plant import Disturbances, Plant
from grids.network.loads import Wander
from scenarios.papers.estimation.system import PAPER_COUNT, RATE, PaperSystem

_SHARES = (0.3, 0.5, 0.7)
_ESTIMATORS = (
    "Naive",
    f"Surrogates as printed, {PAPER_COUNT} clusters",
    f"Cluster, {PAPER_COUNT} clusters",
    "Cluster, coverage rule",
    "Trusted only",
    "Trusted only, load states",
)


class _Trial:
    """The step with wandering loads, measured with noise of 2% of each kind's response."""

    def __init__(self, system: PaperSystem, random: np.random.Generator) -> None:
        self.system, model, loaded = system, system.model, system.loaded
        wander = Wander(len(loaded), 0.005, 10.0, 1 / RATE, random).advance(len(system.time))
        self.truth = system.response(system.step + wander * loaded)
        same_kind = model.quantities[:, None] == model.quantities
        self.size = np.sqrt((system.step_response**2).mean(axis=0) @ same_kind / same_kind.sum(0))
        noise = 0.02 * self.size
        self.measured = self.truth + noise * random.standard_normal(self.truth.shape)
        self.plain, self.with_loads = (
            Plant(
                model,
                1 / RATE,
                Disturbances(white * loaded, slow * loaded, 0 * model.capacity, noise / 1000),
                noise,
            )
            for white, slow in ((0.02, 0.0), (0.0, 0.02))
        )
        self.tree = system.clusters()

    def error(self, plant: Plant, values: Array, used: Array) -> float:
        return self.system.error(KalmanFilter(plant).run(values, used)[0], self.truth)


def _attack(job: tuple[_Trial, Array, Array]) -> list[float]:
    """Return each estimator's error, then the coverage rule's clusters and its added rank."""
    trial, trusted, signs = job
    tree, everything = trial.tree, trial.system.everything
    values = trial.measured + np.outer(trial.system.time >= 10, 5 * trial.size * signs * ~trusted)
    errors = [trial.error(trial.plain, values, everything)]
    fixed, covering = tree.by_count(PAPER_COUNT), tree.by_coverage(trusted)
    for labels, sources in ((fixed, everything), (fixed, trusted), (covering, trusted)):
        matrix, covered = tree.surrogates(labels, sources)
        completed = np.where(trusted, values, values @ matrix.T)
        errors.append(trial.error(trial.plain, completed, trusted | covered))
    errors += [trial.error(plant, values, trusted) for plant in (trial.plain, trial.with_loads)]
    augmented = np.where(trusted[:, None], np.eye(len(trusted)), matrix)
    return [*errors, len(set(covering)), np.linalg.matrix_rank(augmented) - trusted.sum()]


def _mask(system: PaperSystem, regional: bool, share: float, random: np.random.Generator) -> Array:
    """Trust all but a share of the states: any, or those nearest to a random bus."""
    model = system.model
    order = random.random(len(model.names))
    if regional:
        order += model.topology.hops(int(random.integers(len(system.loaded))))[model.output_buses]
    return np.asarray(order.argsort().argsort() >= round(share * len(order)))


def severe_attacks(r: Reproduction, system: PaperSystem) -> None:
    random, masks = np.random.default_rng(r.seed), 2 if r.quick else 20
    trial = _Trial(system, random)
    cases = [(regional, share) for regional in (False, True) for share in _SHARES]
    names = [f"{'Regional' if regional else 'Random'} {share:.0%}" for regional, share in cases]
    jobs = [
        (trial, _mask(system, *case, random), random.choice([-1, 1], len(trial.size)))
        for case in cases
        for _ in range(masks)
    ]
    results = np.reshape(r.map(_attack, jobs, "Attacks"), (len(cases), masks, -1))
    columns = ["Attack", *_ESTIMATORS, "Clusters by the coverage rule", "Rank added"]
    each = [
        [name, *row] for name, rows in zip(names, results.tolist(), strict=True) for row in rows
    ]
    r.save("attacks", Table("", columns, each))
    medians = np.median(results, axis=1)
    naive, printed, _, cluster, plain, best = medians.T[: len(_ESTIMATORS)]
    clean = trial.error(trial.plain, trial.measured, system.everything)
    caption = (
        f"Medians over {masks} masks. From 10 s each attacked state is biased by five times the "
        f"size of its kind's step response. With no attack the error is {clean:.3f}."
    )
    rows = [[name, *row[:-1]] for name, row in zip(names, medians.tolist(), strict=True)]
    table = r.save("severe_attack", Table("Error under attack", columns[:-1], rows, caption))
    charts = []
    for kind, part in (("Random", medians[: len(_SHARES)]), ("Regional", medians[len(_SHARES) :])):
        charts.append(Chart(f"{kind} attacks", "median error", "states attacked (%)").log())
        for name, errors in zip(_ESTIMATORS, part.T, strict=False):
            charts[-1].line(100 * np.array(_SHARES), errors, name, mode="lines+markers")
    r.section("Severe attacks", table, *charts)

    def span(values: Array, digits: int = 2) -> str:
        return f"{values.min():.{digits}f} to {values.max():.{digits}f}"

    r.claim(
        "With no attack the observer follows the state",
        "Equation 5, taken as within the noise of 0.02",
        f"{clean:.3f}",
        judge(at_most(clean, 0.02)),
    )
    r.claim(
        "Surrogates from trusted members keep an estimate under severe attack",
        "Stated, not measured; taken as removing half the naive error",
        f"error {span(cluster)}, which is {span(naive / cluster, 1)} times below the naive one",
        judge(at_least(1 - cluster / naive, 0.5)),
    )
    r.claim(
        "The surrogate as printed, ΠᵀΠy, does so too",
        "Section III-B, taken likewise",
        f"error {span(printed)}, against {span(naive)} for the naive observer",
        judge(at_least(1 - printed / naive, 0.5)),
    )
    gained = results[..., -1] > 0
    r.claim(
        "Surrogates restore observability",
        "Section III-B",
        f"they add to the trusted measurements' rank in {gained.sum()} of {gained.size} masks",
        judge(always(gained.mean())),
    )
    wins = (results[..., 3:4] < results[..., 4:6]).sum(axis=(0, 1))
    r.claim(
        "The trusted measurements alone are not enough",
        "Abstract",
        f"trusted-only error {span(plain)}, and {span(best)} with load states; clustering beats "
        f"them in {wins[0]} and {wins[1]} of {gained.size} masks",
        judge(cluster < best),
    )
