"""The command line."""

import runpy
import sys

import matplotlib.image
import pytest

from jaxhyper.__main__ import main


@pytest.mark.slow
def test_table_and_plot(tmp_path, capsys):
    main(["--function", "f2", "--degree", "15", "--plot", str(tmp_path / "maps.png")])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("f2")]
    rows = {line[3:17].strip(): line[17:].split() for line in lines}
    assert len(rows) == 6
    assert rows["full series"][:3] == ["31", "961", "100.00%"]
    assert rows["Algorithm 2"][:3] == ["29", "957", "99.58%"]
    assert rows["pivoted"][-1] == "CONVERGED"
    assert float(rows["pivoted"][4]) == pytest.approx(float(rows["full series"][4]), rel=0.01)
    assert float(rows["approximate"][4]) < 1e-6
    assert matplotlib.image.imread(tmp_path / "maps.png").std() > 0.1


def test_help(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["jaxhyper", "--help"])
    monkeypatch.delitem(sys.modules, "jaxhyper.__main__")
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("jaxhyper", run_name="__main__")
    text = capsys.readouterr().out
    for flag in ("--function", "--rule", "--degree", "--nodes", "--tolerance", "--plot"):
        assert flag in text


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("function", "f4"),
        ("rule", "simpson"),
        ("degree", "-3"),
        ("degree", "2.5"),
        ("degree", "10000000"),
        ("nodes", "0"),
        ("tolerance", "nan"),
        ("plot", "no/such/folder/maps.png"),
        ("plot", "maps.txt"),
    ],
)
def test_a_bad_flag_is_named(flag, value, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([f"--{flag}", value])
    assert flag in capsys.readouterr().err.splitlines()[-1]
