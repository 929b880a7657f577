"""A detector with no model of the network: last digits, and the size and shape of changes.

Channel names say only which device a channel belongs to and what it measures. Every rule is
divided by about its peak on clean runs, and the score is the largest.
"""

import itertools
import warnings

import numpy as np

import cosim

BIN = 5.0  # seconds between scores
LATE = 1.05  # a sample later than this is dropped, so a bin is whole at its end plus LATE
LAGS = (1, 2, 4, 7, 13)  # in bins
SCALES = {
    "clock": 2.5,
    "log_digits": 1,
    "zero_digits": 31,
    "even_run": 26,
    "parity": 5.3,
    "pulse": 1,
    "swing": 4.5,
    "v_ramp": 0.0105,
    "v_alone": 3.5,
    "i_gain": 4.8,
    "p_gain": 23,
    "p_size": 1.2,
    "q_size": 0.65,
    "rtu_v": 0.04,
    "tap": 1,
    "freq": 0.04,
    "freq_hold": 0.024,
}


def top(x):
    x = np.asarray(x, float)
    x = x[np.isfinite(x)]
    return float(x.max()) if x.size else 0.0


def mean(x):
    ok = np.isfinite(x)
    return np.where(ok, x, 0).sum(0) / ok.sum(0)


class Columns:
    """The columns of one quantity, and sums over each device's."""

    def __init__(self, stream, quantity, parts=None):
        names = [name.split(".") for name in stream.names]
        devices = {n[0]: 0 for n in names}
        devices = {name: i for i, name in enumerate(devices)}
        self.at = np.array(
            [i for i, n in enumerate(names) if n[-1] in quantity and parts in (None, len(n))], int
        )
        self.device = np.array([devices[names[i][0]] for i in self.at], int)
        self.count = len(devices)

    def sum(self, x):
        return np.bincount(self.device, np.nan_to_num(x), self.count)


class Drift:
    """Each channel's level in each bin, less the changes that came with reported switching."""

    def __init__(self):
        self.levels, self.sums = [], []

    def add(self, level, events):
        """Take one bin's level. The sums lag by a bin, to wait for late reports."""
        self.levels = [*self.levels[-14:], level]
        if len(self.levels) == 1:
            self.last = np.full_like(level, np.nan)
            self.seen = np.zeros(len(level))
            self.sums = [np.zeros_like(level)]
            return
        level = self.levels[-2]
        ok = np.isfinite(level)
        step = np.where(self.seen == events[-1], np.nan_to_num(level - self.last), 0)
        self.sums = [*self.sums[-30:], self.sums[-1] + step]
        self.last = np.where(ok, level, self.last)
        self.seen = np.where(ok, events[max(len(events) - 3, 0)], self.seen)

    def changes(self):
        return [self.sums[-1] - self.sums[-1 - lag] for lag in LAGS if lag < len(self.sums)]


class Sceptic(cosim.Detector):
    """Finds what the simulated attackers leave behind, with no physics."""

    frames = cosim.Input("PMU frames")
    scans = cosim.Input("RTU scans")
    servo = cosim.Input("The clocks' logs")

    def targets(self):
        return ["system"]

    def score_rate(self):
        return 1.0

    def score(self, frames, scans, servo):
        times = self.window.times(1.0)
        return self.scores.block(times, self.feed(times, frames, scans, servo), delivered=times)

    def begin(self, f, s, c):
        self.vm, self.va, self.hz, self.im, self.ia = (
            Columns(f, [q]) for q in ("vm", "va", "freq", "im", "ia")
        )
        self.rv, self.p, self.q, self.tap = (Columns(s, [q]) for q in ("vm", "p", "q", "tap"))
        self.bus_p, self.line_pq = Columns(s, ["p"], 2), Columns(s, ["p", "q"])
        self.breakers = Columns(s, ["closed"]).at
        self.switches = Columns(s, ["tap", "shunt"]).at
        self.error, self.adjustment = Columns(c, ["error"]).at, Columns(c, ["adjustment"]).at
        self.gains = c.meta.get("proportional_gain", 0.1), c.meta.get("integral_gain", 0.001)
        self.nominal_hz = f.meta.get("nominal_hz", 60.0)
        self.held = [np.empty((0, len(x.names))) for x in (f, s, c)]
        self.stamps = [np.empty(0)] * 3
        self.state = np.full(len(s.names), np.nan)
        self.any_events, self.breaker_events = [0], [0]
        self.dv, self.di, self.dp, self.dq, self.drv = (Drift() for _ in range(5))
        self.odd, self.freqs = [], []
        self.runs = np.zeros((3, len(self.line_pq.at)))
        column = {name: i for i, name in enumerate(s.names)}
        self.tap_q = np.array([column[s.names[i][:-3] + "q"] for i in self.tap.at], int)
        self.zeros = np.zeros(len(self.line_pq.at))
        self.bins, self.level, self.rules = 0, 0.0, {}

    def feed(self, times, *blocks):
        if not hasattr(self, "held"):
            self.begin(*(block.stream for block in blocks))
        for i, block in enumerate(blocks):
            keep = self.stamps[i] > self.bins * BIN - 40
            new = block.delivered - block.time <= LATE
            self.held[i] = np.concatenate([self.held[i][keep], block.usable[new]])
            self.stamps[i] = np.concatenate([self.stamps[i][keep], block.time[new]])
        out = np.zeros((len(times), 1))
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for row, now in enumerate(times):
                # Bins end 2 s before a multiple of BIN, so that a run's last one is scored.
                while (end := (self.bins + 1) * BIN - 2.05) + LATE <= now + 1e-6:
                    self.bins += 1
                    self.rules = self.judge(end)
                    self.level = top([x / SCALES[name] for name, x in self.rules.items()] + [0])
                out[row] = self.level
        return out

    def last(self, i, end, span):
        return self.held[i][(self.stamps[i] > end - span) & (self.stamps[i] <= end)]

    def judge(self, end):
        rules = {}
        self.clocks(rules, self.last(2, end, 40))
        self.rtus(rules, self.last(1, end, BIN + 1))
        self.pmus(rules, self.last(0, end, BIN + 0.1))
        self.tap_moves(rules, end)
        if self.bins % 2 == 0:
            self.swings(rules, self.last(0, end, 20))
        return rules if end > 60 else {}

    def clocks(self, rules, log):
        if len(log) < 20:
            return
        error, adjustment = log[:, self.error], log[:, self.adjustment]
        step = np.diff(error, axis=0)
        rate = step + adjustment[:-1]
        rules["clock"] = top(abs(rate[-5:].mean(0) - mean(rate[:-10]))) * 1e7
        # An honest log obeys its own PI formula to the last bit.
        misfit = np.diff(adjustment, axis=0) - self.gains[0] * step - self.gains[1] * error[1:]
        rules["log_digits"] = 3.0 * (top((abs(misfit[-6:]) > 1e-17).sum(0)) >= 4)

    def rtus(self, rules, rows):
        if len(rows) < 2:
            rows = np.full((2, len(self.state)), np.nan)
        before = self.state
        for row in rows[1:]:
            self.state = np.where(np.isfinite(row), row, self.state)
        opened = (abs(rows[1:, self.breakers] - before[self.breakers]) > 0).any()
        moved = (abs(self.state - before)[self.switches] > 0).any()
        self.breaker_events = [*self.breaker_events[-3:], self.breaker_events[-1] + opened]
        self.any_events = [*self.any_events[-3:], self.any_events[-1] + (opened or moved)]

        # A small reading that is the difference of two large ones ends in zero bits.
        x = rows[:, self.line_pq.at]
        for old, new in itertools.pairwise(x):
            at = np.flatnonzero((abs(new - old) > 0) & (abs(new) < 0.05) & (new != 0))
            bits = new[at].view(np.int64)
            zeros = np.minimum(np.log2(bits & -bits), 6)
            self.zeros[at] = np.maximum(self.zeros[at] + zeros - 2.2, 0)
            at = np.flatnonzero((abs(new - old) > 0) & (abs(new) >= 0.05))
            bits = new[at].view(np.int64)
            for n, run in enumerate(self.runs, 1):
                run[at] = np.where(bits % 2**n, 0, run[at] + n)
        rules["even_run"] = top(self.runs)
        rules["zero_digits"] = top(self.zeros)

        level = mean(rows[1:])
        self.dp.add(level[self.p.at], self.breaker_events)
        self.dq.add(level[self.q.at], self.any_events)
        self.drv.add(level[self.rv.at], self.any_events)
        injection = np.isin(self.p.at, self.bus_p.at)
        gain, size = [], []
        for change, reactive in zip(self.dp.changes(), self.dq.changes(), strict=False):
            old = self.dp.last - change
            norm = self.p.sum(old**2)
            k = self.p.sum(change * old) / norm
            rest = self.p.sum((change - k[self.p.device] * old) ** 2) + self.q.sum(reactive**2) / 4
            # With under three loaded channels, any change looks like a gain.
            fit = (abs(k) > 0.07) & (abs(k) < 0.45) & (self.p.sum(abs(old) > 0.15) >= 3)
            gain.append(top((abs(k) * norm**0.5 / (rest**0.5 + 0.03))[fit]))
            size.append(top(abs(change[injection])))
        rules["p_gain"], rules["p_size"] = top(gain), top(size) / max(1, self.p.count / 60)
        rules["q_size"] = top(np.abs(self.dq.changes()))
        rules["rtu_v"] = top(np.abs(self.drv.changes()))

    def tap_moves(self, rules, end):
        """A tap is reported to move, and neither its reactive power nor any voltage steps."""
        rows = self.last(1, end, 22)
        if len(rows) < 18 or not len(self.tap.at):
            return
        taps = rows[:, self.tap.at]
        for row, column in np.argwhere(abs(np.diff(taps, axis=0)) > 0):
            if not 5 <= len(rows) - 1 - row < 10:
                continue
            q = rows[:, self.tap_q[column]]
            size = abs(taps[row + 1, column] - taps[row, column])
            step = max(
                abs(q[row + 1] - q[row]),
                abs(mean(q[row + 1 : row + 6]) - mean(q[row - 4 : row + 1])),
            )
            when = end - (len(rows) - 2 - row)
            v = self.last(0, when, 7)[:, self.vm.at]
            v = v[: len(v) // 3 * 3].reshape(-1, 3, v.shape[1]).mean(1)
            jump = abs(v[2:] - v[:-2])
            if np.isfinite(jump).mean() > 0.6:
                jump = top(np.fmax.reduce(jump, 0) - 2 * np.median(np.nan_to_num(jump), 0))
                score = size / max(jump / 2.3e-4, step / 0.05, 0.3)
                rules["tap"] = top([rules.get("tap", 0), score])
            # Regulators move by one step, and operators move one tap at a time.
            if (
                abs(taps[row + 1] - taps[row])[self.tap.device == self.tap.device[column]] > 1
            ).sum() > 1:
                rules["tap"] = 2.0

    def pmus(self, rules, rows):
        if len(rows) < 3:
            rows = np.full((3, rows.shape[1]), np.nan)
        vm, im, device = rows[:, self.vm.at], rows[:, self.im.at], self.im.device
        dv = np.diff(vm, axis=0)
        live = dv != 0  # false while a PMU is stuck
        v, i = np.where(live, vm[1:], np.nan), np.where(live[:, device], im[1:], np.nan)

        # Adding or scaling in floating point makes the last bit even too often.
        x = np.hstack([v, i])
        ok = x > 0.02
        odd = (np.ascontiguousarray(x).view(np.int64) & 1) * 2 - 1
        self.odd = [*self.odd[-23:], ((odd * ok).sum(0), ok.sum(0))]
        total = np.cumsum(self.odd[::-1], axis=0)
        rules["parity"] = top(-total[:, 0] / np.sqrt(total[:, 1] + 1))

        # All of a PMU's currents jump by one ratio within a frame, and its voltage does not.
        ratio = np.where(np.maximum(im[1:], im[:-1]) > 0.1, abs(np.log(im[1:] / im[:-1])), np.nan)
        if len(device) and top(ratio) > 0.15:
            first = np.flatnonzero(np.diff(device, prepend=-1))
            least = np.fmin.reduceat(ratio, first, axis=1)
            most = np.fmax.reduceat(ratio, first, axis=1)
            calm = abs(dv[:, device[first]])
            rules["pulse"] = top(((2 * least - most) / (0.1 + calm * 200))[least > 0.2])

        self.dv.add(mean(v), self.any_events)
        ramps = np.sort(np.abs(self.dv.changes() or [np.zeros(v.shape[1])]), axis=1)
        rules["v_ramp"] = top(ramps)
        if ramps.shape[1] > 1:
            rules["v_alone"] = top(ramps[:, -1] / (ramps[:, -2] + 0.001))

        turn = rows[1::3][:, self.ia.at] - rows[1::3][:, self.va.at][:, device]
        level = mean(i[::3] * np.exp(1j * turn))
        self.di.add(level, self.any_events)
        gain = []
        for change in self.di.changes():
            old = self.di.last - change
            norm = self.im.sum(abs(old) ** 2)
            k = self.im.sum((change * old.conj()).real) / norm
            rest = self.im.sum(abs(change - k[device] * old) ** 2)
            fit = (abs(k) > 0.06) & (abs(k) < 0.4) & (self.im.sum(abs(old) > 0.1) >= 2)
            gain.append(top((abs(k) * norm**0.5 / (rest**0.5 + 0.005))[fit]))
        rules["i_gain"] = top(gain)

        # Real offsets of frequency are pulled back, and false ones stay.
        hz = mean(np.where(live, rows[1:, self.hz.at], np.nan).ravel()) - self.nominal_hz
        self.freqs = [*self.freqs[-19:], hz]
        for name, span in (("freq", 10), ("freq_hold", 16)):
            recent = np.array(self.freqs[-span:])
            if np.isfinite(recent).sum() > 0.6 * span:
                rules[name] = max(np.nanmin(recent), -np.nanmax(recent), 0)

    def swings(self, rules, rows):
        """One PMU's angle has a spectral line that its own magnitudes lack."""
        if len(rows) < 150:
            return
        window = np.hanning(len(rows) - 1)[:, None]
        hz = np.fft.rfftfreq(256, 0.1)
        band = (hz > 0.17) & (hz < 1.6)
        size = window.sum() * np.sin(np.pi * hz[band, None] / 10)

        def spectrum(steps):
            steps = np.nan_to_num(steps - mean(steps))
            return abs(np.fft.rfft(steps * window, 256, axis=0))[band] / size

        steps = (np.diff(rows[:, self.va.at], axis=0) + np.pi) % (2 * np.pi) - np.pi
        good = (np.isfinite(steps) & (steps != 0)).mean(0) > 0.95
        if good.sum() < 3:
            return
        steps = steps[:, good]
        steps = steps - np.median(np.nan_to_num(steps), axis=1, keepdims=True)
        limit = 3 * np.median(np.nan_to_num(abs(steps)), axis=0)  # cuts out glitches
        angle = spectrum(np.clip(steps, -limit, limit))
        current = spectrum(np.diff(rows[:, self.im.at], axis=0))
        first = np.flatnonzero(np.diff(self.im.device, prepend=-1))
        if len(first) == len(good):
            current = np.maximum.reduceat(current, first, axis=1)[:, good]
            second = np.sort(angle, axis=1)[:, -2:-1]
            rules["swing"] = top(angle / (0.0003 + 0.05 * current + second))
