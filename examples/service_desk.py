"""The chance that 8 people wait at a desk with two clerks, within the first hour of a day.

The model is ordinary SimPy (``pip install simpy``). Its generators cannot be copied, so distrare
clones a day by replaying it. All that this asks of the model is to draw from the given `rng`.
"""

import simpy

import distrare as dr

GAP, SERVICE, MINUTES = 6.0, 5.0, 60


class Desk:
    def __init__(self, rng):
        self.rng, self.env = rng, simpy.Environment()
        self.clerks = simpy.Resource(self.env, capacity=2)
        self.env.process(self.arrivals())

    def arrivals(self):
        while True:
            yield self.env.timeout(self.rng.exponential(GAP))
            self.env.process(self.customer())

    def customer(self):
        with self.clerks.request() as turn:
            yield turn
            yield self.env.timeout(self.rng.exponential(SERVICE))


def advance(desk, rng):
    desk.env.step()
    return desk


model = dr.Simulator(
    start=Desk,
    advance=advance,
    score=lambda desk: desk.clerks.count + len(desk.clerks.queue),
    ends=lambda desk: desk.env.peek() > MINUTES,
)

if __name__ == "__main__":
    print(dr.estimate(model, above=2 + 8, rel_error=0.25, rng=1))
