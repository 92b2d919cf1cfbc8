import numpy as np
import pytest
from conftest import ROOT, cli

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.config import Config, RunName
from studies.twin import Twin


def test_the_shipped_matrix_is_valid_and_covers_every_case_and_variant():
    config = Config()
    config.check()
    methods = dict.fromkeys(["tanh", "burgers", "sod", "toro", "blast"], ("chain", "enkf"))
    methods |= dict.fromkeys(["stanford-tube", "stanford-tube-2", "stanford-tube-3"], ("smoother",))
    wanted = {
        RunName(case, variant, method)
        for case in config.case_files
        for variant in config.variants_of(case)
        for method in methods.get(case, ["morphing"])
    }
    assert len(wanted) == 2 * (5 * 7 - 2) + 7 * 7 + 10
    assert wanted <= set(config.runs())


@pytest.mark.parametrize(
    ("case", "variant", "noise", "sensors", "cycles"),
    [
        ("sod", "baseline", 0.05, 10, 8),
        ("sod", "A1", 0.01, 10, 8),
        ("sod", "A2", 0.1, 10, 8),
        ("sod", "B1", 0.05, 5, 8),
        ("sod", "B2", 0.05, 20, 8),
        ("sod", "C1", 0.05, 10, 4),
        ("sod", "C2", 0.05, 10, 16),
        ("blast", "B1", 0.03, 4, 5),
        ("blast", "C1", 0.03, 7, 2),
    ],
)
def test_variants_scale_the_observations(case, variant, noise, sensors, cycles):
    case = Config().experiment(RunName(case, variant)).case
    assert (case.observations.noise.relative, case.observations.sensors, case.cycles) == pytest.approx(
        (noise, sensors, cycles)
    )


@pytest.mark.parametrize(
    ("case", "first", "spacing"),
    [("tanh", -0.9, 0.2), ("burgers", 1 / 24, 1 / 12), ("sod", 0.05, 0.1), ("blast", 0.05, 0.15)],
)
def test_the_sensors_stand_where_the_paper_has_them(case, first, spacing):
    x = np.unique(Twin(Config().case(case), 0).sensors[0])
    np.testing.assert_allclose(x, first + spacing * np.arange(x.size), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"observations__sensor": 3}, ["observations", "'sensor'", "allowed: variable, sensors"]),
        (
            {"observations__noise__relative": -0.1},
            ["observations.noise.relative", "greater than or equal to 0"],
        ),
        ({"observations__interval": 0.0251}, ["observations.interval", "time_step", "0.025"]),
        ({"observations__interval": 0.02}, ["rounding.cycles"]),
        ({"observations__variable": "T"}, ["observations.variable", "rho, u, p"]),
        ({"solver__flux": "hllc"}, ["solver.flux", "'roe'"]),
        ({"solver__gamma": float("nan")}, ["solver.gamma", "finite"]),
        ({"members": True}, ["members", "number"]),
        ({"prior__diaphragm__low": 0.95}, ["prior.diaphragm", "low and high"]),
        ({"prior__p_left__low": None}, ["prior.p_left.low"]),
        ({"methods__chian": {}}, ["'chian'", "chain"]),
        ({"methods__log__inflation": 0.5}, ["methods.log.inflation"]),
    ],
)
def test_a_mistake_in_a_case_is_refused_with_its_key(small_case, tmp_path, change, words):
    path = small_case(**change)
    result = cli("run", path, "-o", tmp_path / "out")
    assert result.exit_code == 2 and not (tmp_path / "out").exists()
    for word in [str(path), *words]:
        assert word in result.stderr


@pytest.mark.parametrize(
    ("arguments", "allowed"),
    [(["sad"], "blast"), (["sod", "--method", "kalman"], "tempered"), (["tanh", "--variant", "C1"], "B2")],
)
def test_an_unknown_name_lists_the_known_ones(tmp_path, arguments, allowed):
    result = cli("run", *arguments, "-o", tmp_path)
    assert result.exit_code == 2 and allowed in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("methods:\n  a: {based_on: b}\n  b: {based_on: a}", "leads back"),
        ("variants:\n  D: {}\n  D: {}", "line 3: the key 'D' is given twice"),
        ("methods: [", "line 1"),
        (
            "matrix:\n  mine: [{cases: [sod], methods: [nope], seeds: [0]}]",
            "matrix.mine.0.methods: unknown method",
        ),
        ("methods:\n  chain: {training: {device: cuda}}", "needs engine: torch"),
        ("", "empty"),
    ],
)
def test_a_mistake_in_the_config_is_refused(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        Config.with_file(tmp_path / "mine.yaml").check()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_case_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "case.yaml"
    path.write_text((ROOT / "config/cases/sod.yaml").read_text(), encoding=encoding, newline="\r\n")
    case = Config().case(str(path))
    assert case == Config().case("sod") and case.flow.solver.time_step == 0.0005
