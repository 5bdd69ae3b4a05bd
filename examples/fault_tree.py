"""A fault tree: how likely is a cooling system to be lost on demand, and through which faults?"""

from scipy import stats

import distrare as dr

CHANCES = {
    "grid": 1e-3,
    "diesel_a": 5e-3,
    "diesel_b": 5e-3,
    "pump_a": 2e-3,
    "pump_b": 2e-3,
    "pump_c": 2e-3,
    "valve_a": 1e-4,
    "valve_b": 1e-4,
}


def cooling_is_lost(grid, diesel_a, diesel_b, pump_a, pump_b, pump_c, valve_a, valve_b):
    """Each argument is 1 where that part has failed."""
    no_power = grid * diesel_a * diesel_b
    no_flow = pump_a * pump_b * pump_c
    blocked = valve_a * valve_b
    return no_power + no_flow + blocked > 0


model = dr.Model({name: stats.bernoulli(p) for name, p in CHANCES.items()}, cooling_is_lost)

if __name__ == "__main__":
    result = dr.estimate(model, above=True, rel_error=0.01, rng=1)
    print(result)
    print("\nEach part's share of the risk:")
    for row in result.importance.sort_by([("share", "descending")]).to_pylist():
        print(f"  {row['share']:4.0%}  {row['input']}")
