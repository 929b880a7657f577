"""A detector of spoofed clocks that uses plain HELICS and NumPy, and nothing of grid-cosim.

A PMU's voltage and current on a line give the voltage at the line's other end. If its clock is
wrong, that disagrees in angle with what the PMU at the other end measures, on all of its lines.

    cosim run examples/helics_detector.yaml
    python helics_detector.py BROKER_HOST:PORT NAME    (by hand, if the scenario has no `command`)
"""

import json
import sys

import helics
import numpy as np

LIMIT = 0.02  # rad of disagreement that score 1


def scorer(frames, targets):
    """Return a function from rows of values to a score for each row and target."""
    column = {channel[0]: i for i, channel in enumerate(frames["channels"])}
    lines = [b for b in frames["meta"]["network"]["branches"] if b["tap"] == 1 and not b["shift"]]
    ends = [(b, b["from_bus"], b["to_bus"]) for b in lines]
    ends += [(b, far, near) for b, near, far in ends]
    ends = [(b, near, far) for b, near, far in ends if near in targets and far in targets]

    def phasor(values, name):
        return values[:, column[name + "m"]] * np.exp(1j * values[:, column[name + "a"]])

    def score(values):
        errors = {target: [] for target in targets}
        for line, near, far in ends:
            voltage, stem = phasor(values, f"{near}.v"), f"{near}.{line['name']}"
            series = phasor(values, f"{stem}.i") - voltage * complex(line["g"], line["b"]) / 2
            expected = voltage - series * complex(line["r"], line["x"])
            error = np.abs(np.angle(expected * phasor(values, f"{far}.v").conj()))
            errors[near].append(np.where(values[:, column[f"{stem}.closed"]] == 1, error, np.nan))
        # The neighbour of a spoofed PMU disagrees on one line only, so two are needed to blame.
        scores = np.zeros((len(values), len(targets)))
        for position, found in enumerate(errors.values()):
            if len(found) > 1:
                enough = np.isfinite(found).sum(axis=0) > 1
                scores[:, position] = np.where(enough, np.fmin.reduce(found) / LIMIT, 0)
        return scores

    return score


def main(broker, name):
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    helics.helicsFederateInfoSetCoreInitString(info, f"--broker_address=tcp://{broker}")
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = helics.helicsCreateValueFederate(name, info)
    description = helics.helicsFederateRegisterSubscription(federate, "cosim/description", "")
    frames = helics.helicsFederateRegisterSubscription(federate, "cosim/frames", "")
    scores = helics.helicsFederateRegisterGlobalTypePublication(
        federate, f"{name}/scores", "double_vector", ""
    )
    helics.helicsFederateEnterExecutingMode(federate)

    run = json.loads(helics.helicsInputGetString(description))
    targets = [channel[0].split(".")[0] for channel in run["outputs"]["scores"]["channels"]]
    score = scorer(run["inputs"]["frames"], targets)
    width = 1 + len(run["inputs"]["frames"]["channels"])
    for exchange in range(1, run["exchanges"] + 1):
        helics.helicsFederateRequestTime(federate, exchange * run["exchange"])
        if not helics.helicsInputIsUpdated(frames):
            break  # the run has ended early
        rows = np.reshape(helics.helicsInputGetVector(frames), (-1, width))
        answer = np.column_stack([rows[:, 0], score(rows[:, 1:])])
        helics.helicsPublicationPublishVector(scores, answer.ravel().tolist())
    helics.helicsFederateDisconnect(federate)
    helics.helicsCloseLibrary()


if __name__ == "__main__":
    main(*sys.argv[1:])
