"""The built-in network, its two engines, and its fit along the chain."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from neural_enkf.errors import DivergenceError, InputError
from neural_enkf.methods.chains.chain import build_chain
from neural_enkf.methods.network.alignment import Alignment
from neural_enkf.methods.network.architecture import Network
from neural_enkf.methods.network.autograd import TorchDescent
from neural_enkf.methods.network.engine import FitProblem, FusedDescent
from neural_enkf.methods.network.fitting import fit_chain
from neural_enkf.methods.network.member import FitTask, PublishedRecipe, TunedRecipe
from neural_enkf.methods.network.sampling import draw_batches, full_batch
from neural_enkf.methods.network.settings import Shape
from neural_enkf.runs.cases.config import Config

X = np.linspace(-1, 1, 150, dtype=np.float32)[None]
SMALL = Network(1, Shape(hidden_layers=3, width=16), (True,))


def step_at(position):
    return (0.6 - 0.4 * np.tanh(15 * (X - position))).astype(np.float32)


def fit_steps(recipe, **options):
    """Fit five steps that stand in different places."""
    targets = np.array([step_at(position) for position in (-0.2, 0.1, 0, 0.25, -0.05)])
    chain = build_chain([targets[:, 0]])
    recipe = recipe.for_dimensions(1)
    return fit_chain(
        SMALL, X, targets.__getitem__, chain, recipe, random_for=np.random.default_rng, **options
    )


@pytest.mark.parametrize(
    ("name", "count"), [("tanh", 169), ("burgers", 7801), ("sod", 12803), ("blast", 51204)]
)
def test_the_networks_have_the_papers_sizes(name, count):
    case = Config().case(name)
    assert Network(case.flow.dimensions, case.network, case.flow.positive).parameter_count == count


def random_problem(ratio_weight):
    random = np.random.default_rng(0)
    network = Network(2, Shape(hidden_layers=3, width=11), (True, False, True))
    inputs = random.uniform(-1, 1, (2, 200))
    targets = random.uniform(0.01, 1, (3, 200))
    problem = FitProblem(network, inputs.astype(np.float32), targets.astype(np.float32), ratio_weight)
    return problem, network.spread_start(random), draw_batches(random.random(200), 20, 32, random)


def torch_descent(problem, start):
    module = problem.network.module()
    return TorchDescent(module, torch.optim.Adam(module.parameters()), torch.Tensor.backward, problem, start)


def test_the_forward_pass_is_that_of_torchs_own_layers():
    (network, inputs, _, _), weights, _ = random_problem(0)
    values = torch.tensor(inputs.T)
    rest = torch.tensor(weights)
    for depth, (rows, columns) in enumerate(network.layer_shapes):
        layer = rest[: rows * columns].view(rows, columns)
        rest = rest[rows * columns :]
        values = torch.nn.functional.linear(values.relu() if depth else values, layer[:-1].T, layer[-1])
    values[:, [0, 2]] = torch.nn.functional.softplus(values[:, [0, 2]])
    np.testing.assert_allclose(network.predict(weights, inputs), values.T, atol=1e-6)
    assert network.predict(-1e4 * np.abs(weights), inputs)[[0, 2]].min() > 0


@pytest.mark.parametrize("ratio_weight", [0, 0.3])
def test_the_kernel_has_autograds_gradient_and_adams_steps(ratio_weight):
    problem, start, batches = random_problem(ratio_weight)
    fused = FusedDescent(problem, start)
    reference = torch_descent(problem, start)
    for engine in (fused, reference):
        engine.run(batches, np.array([1e-3]))
    # After one step, Adam's first moment is a tenth of the gradient.
    np.testing.assert_allclose(10 * fused.moments[0], reference.module.weights.grad, rtol=1e-4, atol=1e-7)
    rates = np.linspace(3e-3, 1e-4, 30)
    np.testing.assert_allclose(fused.run(batches, rates), reference.run(batches, rates), rtol=1e-4)
    np.testing.assert_allclose(fused.weights, reference.weights, atol=2e-5)


def test_both_engines_stop_at_the_same_step():
    problem, start, _ = random_problem(0)
    lengths = [
        engine(problem, start).run(full_batch(200), np.full(99, 3e-3), 0.12).size
        for engine in (FusedDescent, torch_descent)
    ]
    assert 0 < lengths[0] == lengths[1] < 99


@given(st.integers(2, 25), st.integers(0, 10**6))
def test_the_chain_is_the_minimum_spanning_tree_grown_from_the_medoid(members, seed):
    states = np.random.default_rng(seed).normal(size=(members, 3))
    distances = cdist(states, states)
    order, parents = build_chain(np.array_split(states, 2, axis=1))
    assert sorted(order) == list(range(members))
    assert (order[0], parents[0]) == (distances.mean(axis=0).argmin(), -1)
    assert distances[order[1:], parents[1:]].sum() == pytest.approx(minimum_spanning_tree(distances).sum())
    for link in range(1, members):
        assert distances[order[link], parents[link]] == distances[np.ix_(order[link:], order[:link])].min()


def test_sampled_batches_favour_errors_and_stay_unbiased():
    random = np.random.default_rng(0)
    error = np.where(np.arange(1000) < 10, 1, 1e-6)
    anything = random.random(1000)
    points, importance = draw_batches(error, 2000, 64, random)
    assert np.mean(points < 10) > 0.5
    assert np.mean(importance * anything[points]) == pytest.approx(anything.mean(), rel=0.01)


def test_alignment_finds_a_shift_and_changes_only_the_first_bias():
    weights = fit_steps(TunedRecipe())[2].weights
    target = step_at(0.13)
    before = ((SMALL.predict(weights, X) - target) ** 2)[0]
    aligned = Alignment().aligned(SMALL, weights, X, target, before, np.random.default_rng(0))
    assert np.mean((SMALL.predict(aligned, X) - target) ** 2) < 0.01 * before.mean()
    assert set(np.flatnonzero(aligned != weights)) <= set(range(16, 32))


@pytest.mark.parametrize("kind", [TunedRecipe, PublishedRecipe])
def test_the_chain_meets_its_target_with_the_same_bits_on_any_threads(kind):
    recipe = kind(loss_target=2e-5, max_steps=8000)
    one = fit_steps(recipe, threads=1)
    three = fit_steps(recipe, threads=3)
    assert max(fit.loss for fit in one) <= 2e-5
    np.testing.assert_array_equal([fit.weights for fit in one], [fit.weights for fit in three])


def test_the_torch_engine_walks_the_chain_as_the_kernel_does():
    short = TunedRecipe(max_steps=10, first_max_steps=20, alignment=None, loss_target=1)
    for fused, autograd in zip(fit_steps(short), fit_steps(short, fused=False, threads=2), strict=True):
        np.testing.assert_allclose(fused.weights, autograd.weights, atol=1e-4)


def test_a_dead_first_network_is_restarted():
    task = FitTask(SMALL, X, step_at(0), FusedDescent, np.random.default_rng(0))
    dead = np.zeros(SMALL.parameter_count, np.float32)
    fit = TunedRecipe().for_dimensions(1).fit(task, parent=None, earlier=dead)
    assert fit.restarts == 1 and fit.loss < 1e-4


@pytest.mark.parametrize("threads", [1, 2])
def test_a_loss_that_is_not_finite_is_an_error(threads):
    with pytest.raises(DivergenceError, match="not finite"):
        fit_steps(TunedRecipe(learning_rate=1e30), threads=threads)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has the device")
def test_a_missing_device_is_named():
    with pytest.raises(InputError, match="cuda"):
        fit_steps(TunedRecipe(), fused=False, device="cuda")
