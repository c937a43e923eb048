"""The whole path on real measurements: fit two yeast fed-batches, predict a third, plan a feed and sweep it.

    python examples/yeast.py FOLDER [--output FIGURES]

FOLDER holds F5/offline.csv, F7/offline.csv and F8/offline.csv, as Paul Senck published them in the GitHub repository
PSenck/biomoni (GPL-3.0-or-later). The files are read as they are.
"""

import argparse
from pathlib import Path

import numpy as np

import jaxbio as jb

# Run: the hour at which the feed was switched on, and the initial biomass and glucose in g/L.
RUNS = {"F5": (0.1333, 1.34437, 3.0), "F7": (0.3, 1.828343, 2.0), "F8": (0.0, 1.828343, 2.0)}
STARTS = [jb.models.Yeast(), jb.models.Yeast(qs_max=2.5, q_crit=0.25, Y_ox=0.4, Y_es=0.3, qe_max=0.4)]
ETHANOL_LIMIT, VOLUME_LIMIT, HORIZON = 2.0, 1.0, 16.0


def read(folder, name):
    feed_on, biomass, glucose = RUNS[name]
    return jb.read_experiment(
        folder / name / "offline.csv",
        time="t",
        columns={"X": "cX", "S": "cS", "E": "cE"},
        x0={"X": biomass, "S": glucose, "E": 0.0, "V": 0.5},
        inputs={"F": jb.Steps([0.0, feed_on], [0.0, 0.0069])},
        name=name,
    )


def main(folder, output):
    fits = [jb.fit(start, [read(folder, "F5"), read(folder, "F7")], sigma=1.0) for start in STARTS]
    fit = fits[0]
    print(fit)
    print(f"Sum of squares from the two starts: {fits[0].sse:.3f} and {fits[1].sse:.3f}\n")

    unseen = read(folder, "F8")
    prediction = jb.predict(fit, unseen)
    errors = {name: np.sqrt(np.nanmean((prediction[name] - unseen[name]) ** 2)) for name in "XSE"}
    print("F8, which was not fitted, is predicted with root-mean-square errors of")
    print(", ".join(f"{error:.2f} g/L in {name}" for name, error in errors.items()), "\n")

    problem = jb.Problem(
        horizon=HORIZON,
        bounds={"F": (0.0, 0.1)},
        final_cost=lambda y: -y.biomass,
        limits={"E": (None, ETHANOL_LIMIT)},
        final_limits={"V": (None, VOLUME_LIMIT)},
    )
    plan = jb.optimize(fit.model, problem, unseen.x0, intervals=16)
    print(plan, "\n")

    ts = np.linspace(0.0, HORIZON, 65)
    study = jb.monte_carlo(
        lambda model, key: jb.simulate(model, plan.x0, ts, plan.inputs), fit.model, n=1000, spread=0.2
    )
    low, median, high = np.quantile(study["biomass"][study.ok, -1], [0.05, 0.5, 0.95])
    over = np.mean(study["E"][study.ok].max(axis=1) > ETHANOL_LIMIT)
    print(f"1000 draws of ±20%: biomass {median:.1f} g (90% in {low:.1f} to {high:.1f} g). {study.message}")
    print(f"Ethanol passes its limit in {over:.0%} of them.")

    output.mkdir(parents=True, exist_ok=True)
    figures = {
        "fit": jb.plot(fit),
        "prediction": jb.plot(jb.predict(fit, unseen, np.linspace(0.0, unseen.ts[-1], 200)), names=["X", "S", "E"]),
        "plan": jb.plot(plan),
        "sweep": jb.plot(study, names=["biomass", "E"], reference=plan.trajectory, limits=problem.limits),
    }
    for name, figure in figures.items():
        figure.savefig(output / f"yeast-{name}.png", dpi=130)
    print(f"Figures are in {output}.")
    return fits, prediction, plan, study


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, default=Path("jaxbio-figures"))
    arguments = parser.parse_args()
    try:
        main(arguments.folder, arguments.output)
    except jb.JaxbioError as error:
        raise SystemExit(str(error)) from None
