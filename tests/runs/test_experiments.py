import numpy as np
import pytest
import xarray as xr
from conftest import ROOT, bits, cli
from scipy.stats import norm

from neural_enkf.reports.pictures.run_pictures import draw_run
from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.metrics import crps, rank_histogram, scores
from neural_enkf.runs.results import Result
from studies.posterior import posterior_scores
from studies.twin import Twin


def run(case, folder, *options):
    outcome = cli("run", case, "-o", folder, *options)
    assert outcome.exit_code == 0, outcome.stderr
    return Result(folder)


def test_scores_match_their_definitions():
    members, truth = np.array([[0.0, 2, 0], [2, 2, 4]]), np.array([1.0, 0, 1])
    rmse, spread, _, roughness, _ = scores(members, truth)
    assert (rmse, spread, roughness) == pytest.approx((np.sqrt(5 / 3), np.sqrt(10 / 3), 1.5))


def test_crps_is_that_of_a_gaussian():
    members = norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    exact = 0.7 * (2 * norm.cdf(0.7) - 1) + 2 * norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert crps(members, np.array([0.7])) == pytest.approx(exact, rel=1e-3)


def test_a_calibrated_ensemble_has_a_flat_rank_histogram_even_with_ties():
    random = np.random.default_rng(0)
    draws = random.integers(3, size=(5, 50_000))
    np.testing.assert_allclose(rank_histogram(draws[1:], draws[0], random), 10_000, rtol=0.04)


def test_a_member_is_the_same_in_a_larger_ensemble():
    twin = Twin(Config().case("burgers"), seed=3)
    assert twin.draw_parameters(8) == twin.draw_parameters(40)[:8]
    assert sum(member["left_height"] == 0 for member in twin.draw_parameters(40)) == 8


def test_the_full_size_shock_tube_is_recovered_without_oscillations(tmp_path):
    result = run("sod", tmp_path, "--method", "tempered", "--threads", 2)
    states = result.states
    assert dict(states.p.sizes) == {"cycle": 8, "stage": 2, "member": 40, "x": 400}
    assert states.attrs["status"] == "complete" and states.rho.min() > 0 and states.p.min() > 0
    for name, limit in {"rho": 0.048, "u": 0.075, "p": 0.030}.items():
        assert result.average("rmse", name) < limit
        assert result.average("roughness", name) < 1.15
        assert 0.5 < result.average("rmse", name) / result.average("spread", name) < 2
    assert list(result.metrics) == [
        "cycle",
        "time",
        "stage",
        "variable",
        "rmse",
        "spread",
        "crps",
        "roughness",
        "overshoot",
    ]
    last = states.sel(cycle=8, stage="analysis")
    assert result.last("rmse", "u") == pytest.approx(
        float(np.sqrt(((last.u.mean("member") - last.u_true) ** 2).mean())), rel=1e-4
    )


@pytest.mark.slow
def test_the_enkf_ends_as_a_diverged_result(tmp_path):
    states = run("sod", tmp_path, "--method", "enkf").states
    assert (states.attrs["status"], states.attrs["diverged_cycle"]) == ("diverged", 1)
    assert "not positive" in states.attrs["diverged_cause"] and states.p.min() < 0


def test_a_random_order_links_each_member_to_the_one_before(tmp_path):
    for method in ("chain", "random-order"):
        cli("run", "tanh", "--method", method, "-o", tmp_path / method)
    chain, shuffled = (bits(tmp_path / method).isel(cycle=0) for method in ("chain", "random-order"))
    order = shuffled.chain_order.values.tolist()
    assert sorted(order) == list(range(50)) and order != chain.chain_order.values.tolist()
    assert shuffled.chain_parent.values.tolist() == [-1, *order[:-1]]


def test_align_has_no_effect_on_independent_training(small_case, tmp_path):
    for align in (True, False):
        case = small_case("tanh", members=6, methods__independent__training={"align": align})
        cli("run", case, "--method", "independent", "-o", tmp_path / str(align))
    np.testing.assert_array_equal(bits(tmp_path / "True").weights, bits(tmp_path / "False").weights)


def test_the_chain_keeps_a_step_that_the_enkf_and_independent_training_ruin(tmp_path):
    rough = {
        m: run("tanh", tmp_path / m, "--method", m).average("roughness", "h")
        for m in ("chain", "enkf", "independent")
    }
    assert rough["chain"] < 1.1 < min(rough["enkf"], rough["independent"])


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        m
        for m in Config().file.methods
        if m not in ("published", "independent", "smoother", "es-mda", "least-squares")
    ],
)
def test_every_method_meets_the_same_prior_and_observations(small_case, tmp_path, method):
    case = small_case(solver__end_time=0.025)
    ours, theirs = (
        run(case, tmp_path / str(i), "--method", m).states for i, m in enumerate([method, "enkf"])
    )
    xr.testing.assert_equal(ours.p.sel(stage="forecast"), theirs.p.sel(stage="forecast"))
    xr.testing.assert_equal(ours.observation, theirs.observation)
    assert np.isfinite(ours.p).all() and np.array_equal(ours.p[:, 0], ours.p[:, 1]) == (method == "none")
    assert ("p_mean" in ours) == (method == "chain-weight-mean")


def test_a_2d_run_counts_its_floor_and_does_not_depend_on_the_threads(small_case, tmp_path):
    case = small_case("blast", members=6, grid__cells=[24, 20], network__width=24, solver__end_time=0.008)
    one, two = (
        run(case, tmp_path / str(n), "--threads", n).states.drop_vars(["seconds", "fit_seconds"])
        for n in (1, 2)
    )
    xr.testing.assert_identical(one, two)
    analysis = one.p.sel(stage="analysis")
    assert analysis.shape == (2, 6, 20, 24) and analysis.min() == np.float32(0.1)
    np.testing.assert_allclose(
        one.floored_cells, (analysis == np.float32(0.1)).sum(["member", "y", "x"]), atol=2
    )


def test_a_fit_that_misses_its_target_is_recorded_and_reported(small_case, tmp_path):
    case = small_case(
        methods__chain__training={"loss_target": "1e-12", "max_steps": 20, "first_max_steps": 500}
    )
    assert "8 fits missed the loss target" in cli("run", case, "-o", tmp_path).stderr
    assert Result(tmp_path).states.fit_missed.all()


def test_a_collapsed_ensemble_is_warned_of(small_case, tmp_path):
    case = small_case(prior={"diaphragm": {"mean": 0.8, "std": 0.001}})
    assert "collapsed" in cli("run", case, "--method", "particle", "-o", tmp_path).stderr


def test_the_posterior_sampler_agrees_with_quadrature(small_case):
    prior = {"diaphragm": {"mean": 0.55, "std": 0.2, "low": 0.1, "high": 0.9}}
    twin = Twin(Config().case(str(small_case(prior=prior))), seed=1)
    walls = np.linspace(0.1, 0.9, 4001)
    log_weight, expected = norm.logpdf(walls, 0.55, 0.2), []
    for cycle, truth in list(enumerate(twin.truths()))[1:]:
        fields = twin.exact(
            twin.case.true_values | {"diaphragm": walls[:, None]}, twin.axes[0], 0.025 * cycle
        ).swapaxes(0, 1)
        seen = twin.observe(truth, cycle)
        log_weight += norm.logpdf(seen.values, seen.operator(fields), seen.sigma).sum(axis=1)
        mean = np.average(fields, axis=0, weights=np.exp(log_weight - log_weight.max()))
        expected += list(np.sqrt(((mean - truth) ** 2).mean(axis=1)))
    sampled = posterior_scores(twin, [3000])
    np.testing.assert_allclose(sampled.rmse, expected, rtol=0.08, atol=5e-4)


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize(("case", "share"), [("six-charges", 0.3), ("ring", 0.7), ("building", 0.15)])
def test_morphing_follows_many_fronts_a_ring_and_walls(tmp_path, case, share):
    ours, blind = (run(case, tmp_path / name, "--method", name, "--seed", 7) for name in ("morphing", "none"))
    assert not ours.diverged and ours.average("rmse", "p") < share * blind.average("rmse", "p")
    assert 0.5 < ours.average("rmse", "p") / ours.average("spread", "p") < 2
    assert ours.average("roughness", "p") < 1.1
    assert (ours.states.p.isnull() == ours.case.flow.solid).all()


@pytest.mark.slow
def test_morphing_localises_by_itself_when_the_members_are_too_few(small_case, tmp_path):
    case = small_case("six-charges", members=10)
    local, whole = (
        np.median(
            [run(case, tmp_path / f"{m}{s}", "--method", m, "--seed", s).last("rmse", "p") for s in range(3)]
        )
        for m in ("morphing", "morphing-global")
    )
    assert local < 0.6 * whole


def test_morphing_does_not_depend_on_the_threads(small_case, tmp_path):
    case = small_case("building", members=8, grid__cells=[32, 32], solver__end_time=0.06)
    one, two = (run(case, tmp_path / str(n), "--method", "morphing", "--threads", n).states for n in (1, 2))
    xr.testing.assert_identical(one.drop_vars("seconds"), two.drop_vars("seconds"))


def test_a_run_of_format_version_1_opens_whole(tmp_path):
    result = Result(ROOT / "tests/data/format-1")
    last = result.states.sel(cycle=2, stage="analysis")
    assert (result.experiment.method_name, result.case.members, result.diverged) == ("tempered", 4, False)
    assert result.last("rmse", "p") == pytest.approx(scores(last.p.values, last.p_true.values)[0])
    draw_run(result, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 4
