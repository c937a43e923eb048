import re

import pytest

from jaxbio.cli import main


def test_the_demo_recovers_its_parameters_and_fits_a_screen(tmp_path, capsys):
    assert main(["demo", "--no-cache", "--output", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) <= 30
    for name, truth in {"mu_max": 0.42, "Ks": 1.0, "Yxs": 0.48}.items():
        estimate, error = map(float, re.search(rf"^  {name} +(\S+) +(\S+)", printed, re.MULTILINE).groups())
        assert estimate == pytest.approx(truth, abs=4 * error)
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["demo-fit.png", "demo-plan.png", "demo-sweep.png"]


def test_inspect_shows_how_a_file_is_read(tmp_path, capsys):
    (tmp_path / "run.csv").write_text("t [h];Biomass [g/L]\n0;1,5\n1;2,25\n")
    assert main(["inspect", str(tmp_path / "run.csv")]) == 0
    assert re.search(r"Biomass.*g/L.*1\.5.*2\.25", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["reproduce", "single-cell"], "Did you mean 'single-cell-protein'"), (["inspect", "absent.csv"], "absent.csv")],
)
def test_a_mistake_is_one_message_and_a_failing_status(arguments, message, capsys):
    assert main(arguments) == 1
    assert message in capsys.readouterr().err
