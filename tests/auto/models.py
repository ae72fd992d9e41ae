"""Small models whose right policies are known, and which mislead a learner of local effects."""

import tempfile

import numpy as np

import rain

POINTS = 16
ANGLE = 2 * np.pi * np.arange(POINTS) / POINTS
WAVE = np.sin(ANGLE)


class Ring:
    """x' = memory x + weather + source. With its weather, x has a spread of `noise`."""

    def __init__(self, seed, source, noise=0.3, memory=0.5, forcing=0.0):
        self.random = np.random.default_rng(seed)
        self.source, self.noise, self.memory, self.forcing = source, noise, memory, forcing
        self.sine, self.cosine = WAVE, np.cos(ANGLE)
        self.x, self.a, self.b = np.zeros((3, POINTS))
        self.slow = 0.0

    def step_forward(self):
        weather = self.noise * np.sqrt(1 - self.memory**2) * self.random.normal(size=POINTS)
        self.slow += (self.a.mean() - self.slow) / 12
        self.x = self.memory * self.x + self.source(self, weather) + self.forcing


def plain(ring, weather):
    return weather + ring.a


def reversed_slowly(ring, weather):
    return weather + ring.a - 2 * ring.slow


def downstream(ring, weather):
    return weather - 0.3 * ring.a + np.roll(ring.a, 2)


def with_gain(ring, weather):
    return np.exp(ring.b) * (0.6 + weather) + 0.4 * ring.a


def ring(source, mean, names="a", noise=0.3, **keywords):
    given = {
        "observe": ["sine", "cosine"],
        "score": "x",
        "target": rain.Observations(mean * np.ones(POINTS), climatology=True),
        "episode_steps": 80,
        "local": True,
        "continuing": True,
    }

    def build(seed, forcing=0.0):
        return Ring(seed, source, noise, forcing=forcing)

    return rain.Problem(build, [rain.Parameter(x, -2, 2, 0) for x in names], **given | keywords)


def free_run(source, policy, inputs=("sine", "cosine"), steps=1500, **options):
    """Return the settled states under a policy, with no help from RAIN."""
    model = Ring(99, source, **options)
    states = []
    for _ in range(steps):
        action = policy(np.transpose([getattr(model, name) for name in inputs]))
        model.a, model.b = action[:, 0], action[:, -1] * (action.shape[1] > 1)
        model.step_forward()
        states.append(model.x)
    return np.array(states[100:])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


class Slab:
    """A forced slab with a long memory, whose missing cooling is a rule of the sunlight."""

    def __init__(self, site):
        noise = np.random.default_rng(site).normal(size=1000)
        self.sunlight = np.sin(np.arange(1000) / 9) + 0.3 * noise
        self.day, self.T, self.cooling = 0, 0.0, 0.0

    @property
    def sun(self):
        return self.sunlight[self.day]

    def step_forward(self):
        self.T += 0.1 * (self.sun - self.cooling) - self.T / 40
        self.day += 1


def slab(site, rule, error=0.0, steps=80, **keywords):
    truth = Slab(site)
    record = []
    for _ in range(steps):
        truth.cooling = rule(truth.sun)
        truth.step_forward()
        record.append([truth.T])
    record += error * np.random.default_rng([site, 1]).normal(size=(steps, 1))
    cooling = [rain.Parameter("cooling", -1.5, 1.5, 0)]
    return rain.Problem(lambda: Slab(site), cooling, "sun", record, steps, score="T", **keywords)


def fit(problem, steps, **settings):
    settings = {"eval_episodes": 1, "progress": False, "out": tempfile.mkdtemp(dir=".")} | settings
    return rain.train(env=problem, steps=steps, **settings)
