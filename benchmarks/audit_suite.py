"""Whether `suite-v3` can be won by the marks that a simulated attacker might leave.

    python benchmarks/audit_suite.py FOLDER [KEY=VALUE ...]

FOLDER holds the suite, finished or not, and the values are those that it was run with. Five rules
and a learner are added to it. None of them knows the network. Each may find at most twice the
false-alarm rate of the attacks, apart from those that an honest clock's log shows. `Sceptic`
is scored beside them, with no such limit: it also judges the size and shape of changes.
"""

import sys

import numpy as np
from sceptic import Sceptic

import cosim
from cosim.streams import Window

RATE = 0.1  # scores a second
MOST = 0.10
HONEST_LOG = ("spoof", "all-clocks")


class Rule(cosim.Detector):
    """Scores the whole system every ten seconds, from all that it has been sent."""

    frames = cosim.Input()
    scans = cosim.Input()
    servo = cosim.Input()

    def setup(self):
        self.past = {name: getattr(self, name).empty() for name in ("frames", "scans", "servo")}

    def targets(self):
        return ["system"]

    def score_rate(self):
        return RATE

    def score(self, **blocks):
        self.past = {k: cosim.Block.join([self.past[k], blocks[k]]) for k in self.past}
        times = self.window.times(RATE)
        scores = [self.judge(until(self.past, time), time - 1 / RATE) for time in times]
        return self.scores.block(times, np.reshape(scores, (-1, 1)))


def until(blocks, time):
    return {
        name: block.rows(slice(block.delivered.searchsorted(time + 1e-9)))
        for name, block in blocks.items()
    }


def table(block, *quantities, since=-np.inf):
    return block.values[
        block.delivered.searchsorted(since + 1e-9) :, block.stream.find(*quantities)
    ]


def largest(values):
    return np.max(np.nan_to_num(values), initial=0.0)


def off_the_steps(frequencies):
    return np.abs(1e3 * frequencies - np.round(1e3 * frequencies)) > 1e-4


def repeats(block, since):
    """Return the share of each voltage's latest values that it has had before, to the last bit."""
    voltages, old = table(block, "vm"), block.delivered <= since
    return np.array([np.isin(v[~old], v[old]).sum() / max((~old).sum(), 1) for v in voltages.T])


def even_bits(values):
    """Return by how many deviations each channel's new values end in an even bit too often."""
    new = np.abs(np.diff(values, axis=0)) > 0
    even = np.ascontiguousarray(values[1:]).view(np.uint64) % 2 == 0
    return ((2 * even - 1) * new).sum(axis=0) / np.sqrt(np.maximum(new.sum(axis=0), 1))


class Rounding(Rule):
    def judge(self, blocks, since):
        return off_the_steps(table(blocks["frames"], "freq", since=since)).sum()


class Repeats(Rule):
    def judge(self, blocks, since):
        return max(largest(repeats(blocks[name], since)) for name in ("frames", "scans"))


class Switching(Rule):
    """A breaker opens, and no voltage has dipped before."""

    def judge(self, blocks, since):
        opened = np.diff(table(blocks["scans"], "closed", since=since - 1), axis=0) < 0
        return 2.0 * (
            opened.any() and not (table(blocks["frames"], "vm", since=since - 6) < 0.9).any()
        )


class Servo(Rule):
    def judge(self, blocks, since):
        return largest(np.abs(table(blocks["servo"], "error", since=since))) / 1e-6


class Creep(Rule):
    """A current moves the same way three times in a row."""

    def judge(self, blocks, since):
        currents = table(blocks["frames"], "im", since=since - 10)
        if len(currents) < 40:
            return 0.0
        steps = np.diff([np.median(part, axis=0) for part in np.array_split(currents, 4)], axis=0)
        return largest(np.maximum(steps.min(axis=0), -steps.max(axis=0)))


def marks(blocks, since):
    """Return last digits, repeats, noise, flags and delays, each where it is oddest."""
    found = [off_the_steps(table(blocks["frames"], "freq", since=since)).sum()]
    for name, quantities in (("frames", "vm im freq"), ("scans", "vm p q"), ("servo", "error")):
        block = blocks[name]
        late = block.delivered > since
        delays = (block.delivered - block.time)[late]
        found += [largest(delays), largest(repeats(block, since))]
        for flag in cosim.Quality:
            found.append(largest((block.quality[late] & flag > 0).sum(axis=0)))
        for quantity in quantities.split():
            values = table(block, quantity, since=since - 60)
            rough = np.nan_to_num(np.abs(np.diff(values, 2, axis=0)))
            recent = max(late.sum(), 1)
            now, before = rough[-recent:], rough[:-recent]
            if not len(before):
                found += [0.0] * 4
                continue
            # Against the other meters', since real swings raise them all.
            ratios = np.log((now.mean(axis=0) + 1e-12) / (before.mean(axis=0) + 1e-12))
            found += list(np.quantile(ratios, [0, 1]) - np.median(ratios))
            found += [largest((now == 0).mean(axis=0)), largest(even_bits(values))]
    return found


class Marks(Rule, cosim.Learner):
    class Settings(cosim.Learner.Settings):
        pass

    def examples(self, attacks, **blocks):
        times = Window(60, blocks["frames"].delivered.max()).times(RATE)
        start = min((attack.start for attack in attacks), default=np.inf)
        times = times[times < start + 60]
        rows = [marks(until(blocks, time), time - 1 / RATE) for time in times]
        return {"marks": np.array(rows), "attacked": times > start}

    def fit(self, examples):
        from sklearn.ensemble import RandomForestClassifier

        forest = RandomForestClassifier(100, min_samples_leaf=2, random_state=0)
        return {"forest": forest.fit(examples["marks"], examples["attacked"])}

    def judge(self, blocks, since):
        return since >= 60 and self.model["forest"].predict_proba([marks(blocks, since)])[0, 1]


RULES = [Rounding, Repeats, Switching, Servo, Creep]


def shares(study, names):
    """Return the share of each kind of attack that each detector finds, and then of all."""
    attacks = study.attacks[study.attacks["detector"].isin(names)]
    attacks = attacks.assign(kind=attacks["case"].str.partition("/")[2])
    found = attacks.pivot_table("detected", "kind", "detector")
    hidden = attacks[~attacks["kind"].isin(HONEST_LOG)]
    found.loc["all with no honest log"] = hidden.groupby("detector")["detected"].mean()
    return found.astype(float)


def main(folder, *changes):
    detectors = [*RULES, Marks, Sceptic]
    study = cosim.batch("suite-v3", out=folder, set=changes, detectors=detectors, rescore=True)
    found = shares(study, [detector.__name__ for detector in detectors])
    print((100 * found).round().to_string())
    return int((found.iloc[-1].drop("Sceptic") > MOST).any())


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
