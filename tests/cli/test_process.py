"""What shows only in a process of its own."""

import signal
from pathlib import Path

import jax
import pytest

import jaxbilevel as jb

CTRL_C = "import signal; ctrl_c = lambda *_: signal.raise_signal(signal.SIGINT)\n"


def test_help_does_not_import_jax(start):
    check = (
        "import atexit, sys; atexit.register(lambda: print({'jax', 'numpy'} & set(sys.modules)))"
    )
    status, out, _ = start("solve --help", check).finish()
    assert status == 0 and "--time-limit" in out and out.endswith("set()\n")


def test_the_program_works_in_float64_and_keeps_its_kernels(start):
    result = start("solve dispatch.json --samples 5 --seed 3 --json").finish()
    problem = jb.load("dispatch.json")
    costs = jb.Normal(problem.c, 0.2 * problem.c).sample(jax.random.key(3), 5)
    assert (result.status, result.err) == (0, "")
    assert result.json["value"] == pytest.approx(jb.solve(problem, costs).value, rel=1e-12)
    assert any(Path("cache/jaxbilevel").iterdir())


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_an_unwritable_cache_does_no_harm(start, monkeypatch, variable):
    monkeypatch.setenv(variable, str(Path("signs.csv/below-a-file").absolute()))
    status, out, err = start("solve diamond.json").finish()
    assert (status, err) == (0, "") and "optimal" in out
    assert not Path("cache").exists()


def test_ctrl_c_prints_and_saves_the_best_answer(start):
    hook = "from jaxbilevel._methods.common.monitor import Monitor; Monitor.check = ctrl_c"
    result = start("solve dispatch.json --costs nominal --json -o x.csv", CTRL_C + hook).finish()
    assert (result.status, result.json["status"], result.err) == (130, "interrupted", "")
    assert result.json["bound"] < result.json["value"] and Path("x.csv").exists()


def test_ctrl_c_during_the_import_of_jax_ends_cleanly(start):
    hook = (
        "import sys; sys.addaudithook(lambda e, a: e == 'import' and a[0] == 'jaxlib' and ctrl_c())"
    )
    status, _, err = start("solve dispatch.json", CTRL_C + hook).finish()
    assert status == 130 and err.strip() in ("", "Interrupted.")


def test_ctrl_c_while_saving_loses_nothing_and_prints_one_object(cli, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: signal.raise_signal(signal.SIGINT))
    result = cli("solve diamond.json --json -o x.csv")
    assert (result.status, result.json["status"]) == (130, "optimal") and Path("x.csv").exists()


def test_ctrl_c_during_the_validation_keeps_the_answer(cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(jb, "validate", interrupt)
    result = cli("solve diamond.json --validate --json")
    assert (result.status, result.json["status"]) == (130, "optimal")
