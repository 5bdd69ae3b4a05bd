"""Group customers among three vans, and find each van's shortest round from the depot."""

import numpy as np

import distrare as dr

customers = np.random.default_rng(0).uniform(-10, 10, (60, 2))
model = dr.problems.clustering(customers, 3)

if __name__ == "__main__":
    vans = dr.minimize(model, rng=1).x
    for van in range(3):
        stops = np.vstack([[0, 0], customers[vans == van]])
        tour = dr.minimize(dr.problems.travelling_salesman(points=stops), rng=1)
        print(f"Van {van}: {len(stops) - 1} customers, {tour.fun:.1f} km, in the order {tour.x}")
