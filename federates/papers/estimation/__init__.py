"""The experiments of Jevtić and Ilić, and the comparison under attack that they leave out."""

from cosim.reproduce import Reproduction
from federates.papers.estimation import attacks, clustering
from federates.papers.estimation.system import PaperSystem


def reproduce(r: Reproduction) -> None:
    """Jevtić and Ilić, "Resilient State Estimation in Presence of Severe Coordinated Cyber-Attacks
    on Large-Scale Power Systems"."""
    system = PaperSystem()
    clustering.trajectories(r, system)
    clustering.error_by_count(r, system)
    attacks.severe_attacks(r, system)
