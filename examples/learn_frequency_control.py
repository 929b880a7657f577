"""Learns to bring the frequency back after a load step, and compares that with a random agent.

The defender reads one PMU and moves the power of one machine. Its policy is a PI controller, whose
two gains the cross-entropy method finds. It needs `pip install "grid-cosim[gym]"`.
"""

import numpy as np

import cosim

SCENARIO = {
    "duration": "20 s",
    "record": [],
    "federates": {
        "grid": {
            "use": "andes",
            "case": "ieee39",
            "load_noise": 0.01,
            "events": [{"at": "2 s", "load": {"change": "2%"}}],
        },
        "pmu": {"use": "pmu", "buses": [16], "inputs": {"grid": "grid"}},
    },
}
ROUNDS, CANDIDATES, ELITE = 4, 8, 3
TEST_SEEDS = range(1000, 1005)  # never used in training


def reward(blocks):
    """The true frequency error in mHz, as a cost. The agent itself sees only the PMU."""
    error = blocks["grid.buses"]["bus16.freq"] - 60
    return -1e3 * np.abs(error).mean() if len(error) else -1e4  # no samples: it has collapsed


def episode(env, policy, seed):
    """Return the mean reward of a step."""
    (error,), _ = env.reset(seed=seed)
    integral, rewards, ended = 0.0, [], False
    while not ended:
        integral += error
        (error,), gained, collapsed, finished, _ = env.step([policy(error, integral)])
        rewards.append(gained)
        ended = collapsed or finished
    return np.mean(rewards)


def controller(gains):
    return lambda error, integral: gains @ [error, integral]


def learn(env, random):
    mean, spread = np.zeros(2), np.full(2, 5.0)
    for seed in range(ROUNDS):
        candidates = random.normal(mean, spread, (CANDIDATES, 2))
        scores = [episode(env, controller(gains), seed) for gains in candidates]
        elite = candidates[np.argsort(scores)[-ELITE:]]
        mean, spread = elite.mean(axis=0), elite.std(axis=0) + 0.5
    return controller(mean)


def main():
    random = np.random.default_rng(0)
    with cosim.environment(
        SCENARIO,
        role="defender",
        observe={"pmu.frames": ["bus16.freq"]},
        act={"grid.commands": {"gen30_1.power": (-2, 2)}},
        reward=reward,
    ) as env:
        agents = {
            "random": lambda *seen: random.uniform(-1, 1),
            "idle": lambda *seen: 0.0,
            "learned": learn(env, random),
        }
        errors = {n: [-episode(env, p, seed) for seed in TEST_SEEDS] for n, p in agents.items()}
    for name, found in errors.items():
        print(f"{name:8} {np.mean(found):5.1f} mHz ({min(found):.1f} to {max(found):.1f})")
    return errors


if __name__ == "__main__":
    main()
