"""A plan that keeps its limit when the parameters are off by up to 20%, and what that costs in yield.

The diketene reactor must end with at most 0.15 mol/L of by-products. The nominal plan ends exactly on that limit, so
it breaks it in about half of all plants. Both plans are judged on draws that neither has seen.
"""

import numpy as np

import jaxbio as jb

LIMIT = 0.15


def main():
    model = jb.models.Diketene()
    problem = jb.Problem(
        horizon=120.0,
        bounds={"u": (0.0, 0.002)},
        final_cost=lambda y: -y.product,
        final_limits={"byproduct": (None, LIMIT)},
    )
    nominal = jb.optimize(model, problem, model.x0, intervals=12)
    # A plan that holds in n random scenarios fails in a new one with a chance of a few in n.
    robust = jb.optimize(
        model, problem, model.x0, intervals=12, scenarios=jb.sample(model, 100, 0.2, seed=1), guess=nominal
    )

    results = {}
    for name, plan in {"nominal": nominal, "robust": robust}.items():
        study = jb.monte_carlo(
            lambda plant, key, plan=plan: jb.simulate(plant, model.x0, [0.0, 120.0], plan.inputs), model, n=2000, seed=2
        )
        risk, product = np.mean(study["byproduct"][:, -1] > LIMIT), np.mean(study["product"][:, -1])
        print(f"{name:8} plan: limit broken in {risk:5.1%} of 2000 fresh draws, mean product {product:.4f} mol")
        results[name] = risk, product
    print(f"Robustness costs {1 - results['robust'][1] / results['nominal'][1]:.1%} of the yield.")
    return results


if __name__ == "__main__":
    main()
