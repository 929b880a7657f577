"""The experiments of Jevtić and Ilić, and the comparison under attack that they leave out."""

from cosim.api.reproduce import Reproduction
from scenarios.papers.estimation import attacks, clustering
from scenarios.papers.estimation.system import PaperSystem


def reproduce(r: Reproduction) -> None:
    """Jevtić and Ilić, "Resilient State Estimation in Presence of Severe Coordinated Cyber-Attacks
    on Large-Scale Power Systems"."""
    system = PaperSystem()
    clustering.trajectories(r, system)
    clustering.error_by_count(r, system)
    attacks.severe_attacks(r, system)
