import numpy as np

import jaxbio as jb


def test_an_experiment_is_drawn_without_its_gaps_and_with_its_names_as_text():
    batch = jb.Experiment(
        [0, 1, 2], {"$X$": [1.0, np.nan, 3.0]}, x0={"X": 1.0}, sd={"$X$": [0.1, 0.1, 0.2]}, units={"$X$": "g/L"}
    )
    (panel,) = jb.plot(batch).axes
    assert panel.lines[0].get_xydata().tolist() == [[0, 1], [2, 3]]
    assert panel.get_ylabel() == r"\$X\$ (g/L)"
