"""The experiments of Du, Wang and Guo on false data in automatic generation control."""

from cosim.api.reproduce import Reproduction
from scenarios.papers.agc import equal_rates, three_areas, two_areas


def reproduce(r: Reproduction) -> None:
    """M. Du, X. Wang and Q. Guo, "Detecting Cyber Attacks in Power System AGC Using a Drifted
    Ornstein-Uhlenbeck Process", arXiv:2606.02075.
    """
    r.section(
        "How the paper is read",
        "Samples are 0.2 s apart, ramp slopes are per sample, and each false value is held until "
        "the next sample while the AGC runs continuously. Detectors see the false values, with "
        "white noise of 1e-6 pu that does not reach the controller. Each run starts stationary and "
        "is clean for 660 s before anything happens.",
        "Times are medians over the runs in which the event came, with the 10th and 90th "
        "percentiles in brackets. A claimed detection time is judged by the median over all "
        "attacked runs, in which an alarm that the clean twin has raised by then counts as a miss.",
    )
    lstm = two_areas.train_lstm(r)
    two_areas.impact(r)
    two_areas.false_alarms(r, lstm)
    two_areas.ramps(r, lstm)
    three_areas.trade_off(r)
    three_areas.load_cases(r)
    equal_rates.compare(r)
    three_areas.inertia(r)
    three_areas.negative_compensation(r)
