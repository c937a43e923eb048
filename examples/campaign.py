"""A campaign as it is run in a lab: one short process for each step, weeks apart, with a JSON file between them.

    python campaign.py ask        start or load the campaign, and write the next recipe
    python campaign.py lab        stand in for the lab: run that recipe on a simulated plant and write a CSV file
    python campaign.py tell       read the CSV file, learn from it, and save
    python campaign.py demo 3     all three for 3 batches, each step in a new process

The files go into the folder `campaign`.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxbio as jb

FOLDER = Path("campaign")
SAVED = FOLDER / "campaign.json"


class Monod(jb.Model):
    mu_max: float = jb.param(0.3, bounds=(0.01, 2.0), unit="1/h")
    Ks: float = jb.param(0.5, bounds=(0.01, 10.0), unit="g/L")
    Yxs: float = jb.param(0.6, bounds=(0.05, 1.0), unit="g/g")
    decay: float = 0.0  # the plant's cells decay, and the campaign is never told

    states = {"X": "g/L", "S": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        mu, dilution = self.mu_max * x.S / (self.Ks + x.S), u.F / x.V
        return {"X": (mu - self.decay - dilution) * x.X, "S": dilution * (100 - x.S) - mu * x.X / self.Yxs, "V": u.F}


def feed(start, rate):
    return {"F": jb.Steps([0.0, start], [0.0, rate])}


PROBLEM = jb.Problem(
    horizon=10.0,
    decisions={"S": (1.0, 12.0), "start": (0.0, 8.0), "rate": (0.0, 0.1)},
    inputs=lambda p: feed(p.start, p.rate),
    final_cost=lambda y: -y.X * y.V,
    limits={"S": (None, 10.0)},
    final_limits={"V": (None, 1.3)},
)


def conditions(recipe):
    return {"x0": {"X": 1.0, "S": recipe["S"], "V": 1.0}, "inputs": feed(recipe["start"], recipe["rate"])}


def ask():
    if not SAVED.exists():
        FOLDER.mkdir(exist_ok=True)
        today = {"S": 4.0, "start": 4.0, "rate": 0.02}
        jb.Campaign(Monod(), PROBLEM, {"X": 1.0, "V": 1.0}, first=today).save(SAVED)
    campaign = jb.load_campaign(SAVED, Monod(), PROBLEM)
    proposal = campaign.ask()
    print(proposal)
    # Nobody sets a pump to 15 digits. The campaign learns from what was run, so rounding does no harm.
    recipe = {name: float(f"{value:.3g}") for name, value in proposal.decisions.items()}
    (FOLDER / f"recipe{len(campaign.batches) + 1:03}.json").write_text(json.dumps(recipe))


def lab():
    path = max(FOLDER.glob("recipe*.json"))
    plant, ts = Monod(mu_max=0.36, Ks=1.0, Yxs=0.5, decay=0.02), np.arange(11.0)
    run = jb.simulate(plant, ts=ts, **conditions(json.loads(path.read_text())))
    noise = 1 + 0.03 * np.random.default_rng(int(path.stem[-3:])).standard_normal((2, len(ts)))
    rows = [f"{t:g},{x:.3f},{s:.3f}" for t, x, s in zip(ts, run["X"] * noise[0], run["S"] * noise[1], strict=True)]
    path.with_suffix(".csv").write_text("\n".join(["time (h),CDW (g/L),glucose (g/L)", *rows]) + "\n")


def tell():
    campaign = jb.load_campaign(SAVED, Monod(), PROBLEM)
    path = FOLDER / f"recipe{len(campaign.batches) + 1:03}.json"
    if not path.exists():
        sys.exit("Every batch has been told. Ask for the next one.")
    run = conditions(json.loads(path.read_text()))
    batch = jb.read_experiment(path.with_suffix(".csv"), time="time", columns={"X": "CDW", "S": "glucose"}, **run)
    campaign = campaign.tell(batch)
    campaign.save(SAVED)
    print(campaign)


def demo(batches="3"):
    for step in ["ask", "lab", "tell"] * int(batches):
        subprocess.run([sys.executable, __file__, step], check=True)


if __name__ == "__main__":
    command, *arguments = sys.argv[1:] or ["demo"]
    steps = {"ask": ask, "lab": lab, "tell": tell, "demo": demo}
    steps[command](*arguments) if command in steps else sys.exit(__doc__)
