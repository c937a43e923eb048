import json

import pytest

from jaxbio.cli import main
from jaxbio.studies import single_cell_protein

# From the paper's formulas and an independent implementation of its controller.
EXPECTED = {
    "optimal_substrate": pytest.approx(0.0893308, abs=1e-6),
    "optimal_growth_rate": pytest.approx(0.2516729, abs=1e-6),
    "filling_time": pytest.approx(16.2685, abs=1e-3),
    "steady_profit_rate": pytest.approx(9060.224, abs=0.01),
    "filling_profit": pytest.approx(35400.0, abs=0.01),
    "analytical_profit": pytest.approx(159810.31, abs=0.1),
    "closed_loop_profit": pytest.approx(159810.3, rel=5e-4),
    "peak_biomass": pytest.approx(0.200245, abs=1e-5),
    "first_full_sample": pytest.approx(16.4, abs=0.2),
    "V_at_8h": pytest.approx(7.479, rel=5e-3),
    "CX_at_8h": pytest.approx(0.20024, rel=5e-3),
    "CS_at_8h": pytest.approx(0.08889, rel=5e-3),
    "final_V": pytest.approx(60.0, rel=5e-3),
    "final_CX": pytest.approx(0.2, rel=5e-3),
    "final_CS": pytest.approx(0.0893308, rel=5e-3),
    "final_Fs": pytest.approx(6.71560, rel=5e-3),
    "final_Fw": pytest.approx(8.38477, rel=5e-3),
    "final_F": pytest.approx(15.10037, rel=5e-3),
    "poor_start_profit": pytest.approx(134948, rel=2e-3),
}


def test_the_command_prints_only_json_and_meets_the_reference_values(tmp_path, capsys):
    assert main(["reproduce", "single-cell-protein", "--json", "--quick", "--no-cache", "--output", str(tmp_path)]) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert {row["id"]: row["computed"] for row in rows} == EXPECTED
    assert {path.stem.rpartition("-")[2] for path in tmp_path.iterdir()} == {"states", "inputs", "profit"}


def test_the_analytical_flows():
    end = single_cell_protein.optimum(30.0)
    assert [end["Fs"], end["Fw"], end["F"]] == pytest.approx([6.71560, 8.38477, 15.10037], abs=1e-4)
    assert [end["Fs"] / 60, end["Fw"] / 60, end["growth"] / 60] == pytest.approx(
        [0.111927, 0.139746, 0.0503346], abs=1e-6
    )


@pytest.mark.slow
def test_finer_samples_and_the_default_predictor():
    rows = {row.id: row.computed for row in single_cell_protein.run().rows}
    assert rows["fine_sampling_profit"] == pytest.approx(159808.0, rel=5e-4)
    assert rows["fine_sampling_peak_biomass"] == pytest.approx(0.200062, abs=1e-5)
    assert rows["adaptive_predictor_profit"] == pytest.approx(159810.3, rel=5e-4)
    assert rows["adaptive_predictor_peak_biomass"] <= 0.2005
