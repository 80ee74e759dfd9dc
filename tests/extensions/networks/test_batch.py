import math
import pickle
from collections import namedtuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpvoc
from experiments.peers.batched import Gumbel
from experiments.problems.layered import Layered
from tests.problems import seeds


class RandomTree:
    """A small tree with illegal moves, early ends, changes of mover and networks of pure noise."""

    def __init__(self, seed, roots=5, actions=3, depth=3, wins=False):
        rng, self.actions = np.random.default_rng(seed), actions
        self.size = size = roots * (actions + 1) ** depth + 1
        self.roots = torch.arange(roots) + 1
        self._stride = roots
        self.rewards = torch.tensor(rng.normal(size=size))
        self.discounts = torch.tensor(rng.choice([-1, -0.9, 0, 0.5, 1], size))
        self.discounts[roots * sum(actions**d for d in range(depth)) + 1 :] = 0
        if wins:
            self.discounts = self.discounts.sign()
            self.rewards = (self.rewards.round().clip(-1, 1)) * (self.discounts == 0)
        self.values = torch.tensor(rng.uniform(-1, 1, size))
        logits = rng.normal(size=(size, actions))
        logits[(rng.random(logits.shape) < 0.3) & (logits < logits.max(axis=1)[:, None])] = -np.inf
        self.logits = torch.tensor(logits)
        self.calls = []

    def child(self, state, action):
        return self._stride + 1 + (state - 1) * self.actions + action

    def step(self, states, actions):
        self.calls.append(list(zip(states.tolist(), actions.tolist(), strict=True)))
        after = self.child(states, actions)
        return after, *(x[after] for x in (self.rewards, self.discounts, self.logits, self.values))

    def plan(self, budget, **options):
        planner = gpvoc.BatchPlanner(self.step, **options)
        return planner.plan(self.roots, self.logits[self.roots], self.values[self.roots], budget)

    def truth(self, state):
        values = []
        for action in range(self.actions):
            after = self.child(state, action)
            if self.logits[state, action] == -math.inf:
                values.append(-math.inf)
            else:
                onward = max(self.truth(after)) if self.discounts[after] else 0
                values.append(float(self.rewards[after] + self.discounts[after] * onward))
        return values


def layered(moves=8, flaw=0.5, roots=400, seed=0, hints="network"):
    graph = Layered(roots, moves, 8, flaw, 2, seed)
    tables, given = graph.batched(hints)
    return graph, tables.step, given


@given(seeds)
def test_with_enough_budget_every_value_is_that_of_negamax(seed):
    tree = RandomTree(seed)
    found = tree.plan(40)
    truth = np.array([tree.truth(root) for root in tree.roots.tolist()])
    assert found.values.numpy() == pytest.approx(truth)
    assert found.value.numpy() == pytest.approx(truth.max(axis=1))
    assert found.actions.tolist() == truth.argmax(axis=1).tolist()
    assert found.policy.numpy() == pytest.approx(np.eye(3)[truth.argmax(axis=1)])
    assert found.prob_best.numpy() == pytest.approx(found.policy.numpy())
    assert not found.errors.any()
    assert found.solved.all()


@given(seeds)
def test_bounds_prove_a_win_and_never_a_false_one(seed):
    tree = RandomTree(seed, wins=True, depth=4)
    found = tree.plan(120, return_bounds=(-1, 1))
    truth = np.array([tree.truth(root) for root in tree.roots.tolist()])
    assert found.value.numpy() == pytest.approx(truth.max(axis=1))
    assert truth[range(5), found.actions] == pytest.approx(truth.max(axis=1))


@given(seeds, st.integers(0, 12))
def test_it_takes_only_legal_steps_each_once_and_within_the_budget(seed, budget):
    tree = RandomTree(seed)
    found = tree.plan(budget, return_bounds=(-9, 9))
    steps = [step for call in tree.calls for step in call]
    assert len(tree.calls) <= budget
    assert all(0 < len(call) <= 5 for call in tree.calls)
    assert len(set(steps)) == len(steps) == found.evaluations.sum()
    assert all(tree.logits[step] > -math.inf for step in steps)
    assert all(tree.discounts[state] or state in tree.roots for state, _ in steps)
    legal = tree.logits[tree.roots].isfinite()
    assert found.values.isfinite().equal(legal)
    assert found.values.argmax(dim=1).equal(found.actions) or budget < 2
    for chances in (found.policy, found.prob_best):
        assert chances.sum(dim=1).tolist() == pytest.approx([1] * 5)
        assert not chances[~legal].any()


def test_it_has_less_regret_than_gumbel_search_and_knows_how_sure_it_is():
    graph, step, roots = layered(roots=1500)
    found = gpvoc.BatchPlanner(step).plan(*roots, 24)
    regrets = graph.regrets(found.actions)
    assert regrets.mean() < 0.6 * graph.regrets(Gumbel(step).plan(*roots, 24).actions).mean()
    claimed = found.prob_best[range(1500), found.actions].mean().item()
    assert claimed == pytest.approx((regrets == 0).mean(), abs=0.15)


def test_the_policy_improves_on_the_logits_in_true_value():
    graph, step, roots = layered()
    policy = gpvoc.BatchPlanner(step).plan(*roots, 16).policy.numpy()
    shortfalls = graph.truth[0].max(axis=1, keepdims=True) - graph.truth[0]
    assert (policy * shortfalls).sum() < 0.75 * (roots[1].softmax(dim=1).numpy() * shortfalls).sum()


@pytest.mark.parametrize("unit", [2.0**-20, 2.0**20])
def test_nothing_depends_on_the_units_of_the_return(unit):
    _, step, (states, logits, values) = layered(roots=60)

    def scaled(states, actions):
        after, rewards, discounts, logits, values = step(states, actions)
        return after, unit * rewards, discounts, logits, unit * values

    plain = gpvoc.BatchPlanner(step).plan(states, logits, values, 20)
    other = gpvoc.BatchPlanner(scaled).plan(states, logits + 4, unit * values, 20)
    assert other.actions.equal(plain.actions)
    assert other.policy.numpy() == pytest.approx(plain.policy.numpy(), abs=1e-3)
    assert (other.values / unit).numpy() == pytest.approx(plain.values.numpy(), abs=1e-3)


def test_it_follows_the_networks_from_call_to_call():
    now = {}
    planner = gpvoc.BatchPlanner(lambda states, actions: now["step"](states, actions))

    def learnt(**options):
        _, now["step"], roots = layered(**options)
        for _ in range(4):
            planner.plan(*roots, 24)
        return planner._calibration.model[0].copy()

    untrained, trained = learnt(flaw=1.0, hints="noise"), learnt(flaw=0.1)
    assert untrained["logit_slope"] < 0.1 < 0.8 < trained["logit_slope"]
    assert trained["error_variance"] < untrained["error_variance"] / 10


def door(discount, value, reward=1.0):
    """The last of three actions ends the episode with a reward, and the others wait."""

    def step(states, actions):
        leaves = (actions == 2).float()
        logits = torch.tensor([2.0, 1.0, 0.0]).expand(len(states), 3)
        return states, reward * leaves, discount * (1 - leaves), logits, value + 0 * leaves

    return step, (torch.zeros(2), torch.tensor([[2.0, 1.0, 0.0]] * 2), torch.full((2,), value))


@pytest.mark.parametrize("bounds", [None, (-1, 1)])
@pytest.mark.parametrize("discount", [0.9, 0.99, 1.0])
@pytest.mark.parametrize("value", [0.0, 0.9, 1.0])
def test_a_win_now_beats_a_wait_and_no_value_passes_it(value, discount, bounds):
    step, roots = door(discount, value)
    found = gpvoc.BatchPlanner(step, return_bounds=bounds).plan(*roots, 200)
    assert found.actions.tolist() == [2, 2]
    assert found.values[:, :2].max() <= discount + 1e-6


@pytest.mark.parametrize("budget", [0, 1, 2, 8, 50])
def test_logits_alone_invent_no_values(budget):
    step, roots = door(-1.0, 0.0, reward=0.0)
    found = gpvoc.BatchPlanner(step).plan(*roots, budget)
    assert found.values.abs().max() < 1e-9
    assert found.policy.isfinite().all()
    assert found.errors.isinf().any()


@pytest.mark.parametrize("reward", [1.0, -1.0])
def test_the_policy_takes_a_proven_win_and_never_a_proven_loss(reward):
    step, roots = door(0.9, -0.8 * reward, reward)
    found = gpvoc.BatchPlanner(step, return_bounds=(-1, 1)).plan(*roots, 200)
    assert found.policy[:, 2].tolist() == [reward > 0] * 2
    assert found.solved.tolist() == [reward > 0] * 2


def test_values_stay_within_their_errors_as_the_end_of_the_episode_comes_into_sight():
    graph = Layered(100, 4, 4, 0.7, 1, 0)
    tables, roots = graph.batched("none")
    found = gpvoc.BatchPlanner(tables.step).plan(*roots, 128)
    misses = found.values.numpy() - graph.truth[0]
    assert abs(misses.mean()) < 0.05
    assert np.mean(np.abs(misses) > 3 * found.errors.numpy() + 0.05) < 0.15


def test_equal_logits_are_tried_in_a_random_order_and_a_seed_repeats_it():
    def first_actions(seed):
        tried = []

        def step(states, actions):
            tried.append(actions)
            return states, states, states, torch.zeros(200, 5), states

        gpvoc.BatchPlanner(step, seed=seed).plan(
            torch.zeros(200), torch.zeros(200, 5), [0] * 200, 1
        )
        return tried[0]

    assert first_actions(0).bincount().min() > 20
    assert first_actions(0).equal(first_actions(0))
    assert not first_actions(0).equal(first_actions(1))


@pytest.mark.parametrize("mask", [-1e4, -1e9, torch.finfo(torch.float64).min])
def test_a_very_low_logit_is_a_mask(mask):
    tree = RandomTree(3)
    expected = tree.plan(40)
    tree.logits.nan_to_num_(neginf=mask)
    assert tree.plan(40).values.equal(expected.values)


Pair = namedtuple("Pair", ["place", "extra"])
FORMS = {
    "matrix": (lambda s: torch.stack([s, -s], dim=1), lambda s: s[:, 0]),
    "tuple": (lambda s: (s, s.float()), lambda s: s[0]),
    "named tuple": (lambda s: Pair(s, s > 0), lambda s: s.place),
    "nested": (lambda s: {"a": (s,), "b": s.tolist()}, lambda s: s["a"][0]),
    "objects": (
        lambda s: [{"at": x} for x in s.tolist()],
        lambda s: torch.tensor([x["at"] for x in s]),
    ),
    "another device": (lambda s: (s, s.to("meta")), lambda s: s[0] if s[1].is_meta else None),
    "a wider type": (
        lambda s: s.to(torch.int8 if s.max() < 99 else torch.int64),
        torch.Tensor.long,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_states_may_come_in_any_form(form):
    (pack, unpack), tree = FORMS[form], RandomTree(1)

    def step(states, actions):
        after, *rest = tree.step(unpack(states), actions)
        return pack(after), *rest

    roots = pack(tree.roots), tree.logits[tree.roots], tree.values[tree.roots]
    assert gpvoc.BatchPlanner(step).plan(*roots, 12).values.equal(tree.plan(12).values)


OUTPUTS = {
    "half": lambda x: x.half(),
    "bfloat16": lambda x: x.bfloat16(),
    "gradients": lambda x: x.clone().requires_grad_(),
    "columns": lambda x: x.reshape(len(x), -1),
    "arrays": lambda x: x.numpy(),
    "lists": lambda x: x.tolist(),
    "strided": lambda x: torch.stack([x, x], dim=-1)[..., 0],
}


@pytest.mark.parametrize("form", OUTPUTS.values(), ids=OUTPUTS)
def test_numbers_may_come_in_any_form(form):
    tree = RandomTree(2, wins=True)
    tree.logits, tree.values = (8 * tree.logits).round() / 8, (8 * tree.values).round() / 8

    def step(states, actions):
        after, *rest = tree.step(states, actions)
        return after, *map(form, rest)

    roots = tree.roots, form(tree.logits[tree.roots]), form(tree.values[tree.roots])
    found = gpvoc.BatchPlanner(step).plan(*roots, 12)
    assert found.values.numpy() == pytest.approx(tree.plan(12).values.numpy(), abs=1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_states_and_results_stay_on_a_gpu():
    tree, devices = RandomTree(1), set()

    def step(states, actions):
        devices.update({states.device.type, actions.device.type})
        return [x.cuda() for x in tree.step(states.cpu(), actions.cpu())]

    roots = (x.cuda() for x in (tree.roots, tree.logits[tree.roots], tree.values[tree.roots]))
    found = gpvoc.BatchPlanner(step).plan(*roots, 12)
    assert devices == {found.policy.device.type, found.prob_best.device.type} == {"cuda"}
    assert found.values.cpu().equal(tree.plan(12).values)


def test_the_default_device_threads_and_pickling_change_nothing():
    _, step, roots = layered(roots=900)
    planner = gpvoc.BatchPlanner(step)
    expected = gpvoc.BatchPlanner(step).plan(*roots, 8)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        with torch.device("meta"):
            found = planner.plan(*roots, 8)
            assert found.prob_best.equal(expected.prob_best)
    finally:
        torch.set_num_threads(threads)
    assert found.values.equal(expected.values)
    twin = pickle.loads(pickle.dumps(planner))
    assert twin.plan(*roots, 8).values.equal(planner.plan(*roots, 8).values)


def test_no_roots_give_no_answers():
    found = gpvoc.BatchPlanner(print).plan([], torch.zeros(0, 4), torch.zeros(0))
    assert (found.actions.shape, found.policy.shape, found.prob_best.shape) == (
        (0,),
        (0, 4),
        (0, 4),
    )


def spoil(row, value):
    return lambda x: x.index_fill(0, torch.tensor([row]), value)


@pytest.mark.parametrize(
    ("place", "change", "message"),
    [
        (0, lambda x: x[:2], r"next_states has shape \(2,\); expected \(4,\)"),
        (0, lambda x: x.tolist(), "next_states is a list; expected a tensor"),
        (1, spoil(2, math.nan), "row 2 of step's result, below the root in row 2, has the reward"),
        (1, lambda x: x[0], r"rewards have shape \(\); expected \(4,\)"),
        (2, spoil(1, 1.5), "row 1 .* has the discount 1.5"),
        (2, spoil(1, math.nan), "row 1 .* has the discount nan"),
        (3, spoil(3, math.nan), "row 3 .* NaN or \\+inf among its logits"),
        (3, spoil(3, -math.inf), "row 3 .* no legal action.* discount of 0"),
        (3, lambda x: x[:, :2], r"logits have shape \(4, 2\); expected \(4, 8\)"),
        (4, spoil(0, math.inf), "row 0 .* has the value inf"),
        (4, lambda x: "abc", "values must be a rectangular array"),
    ],
)
def test_a_bad_step_is_named_with_its_row(place, change, message):
    _, step, roots = layered(roots=4)

    def spoilt(states, actions):
        returned = list(step(states, actions))
        returned[place] = change(returned[place])
        return returned

    with pytest.raises(gpvoc.ProblemError, match=message):
        gpvoc.BatchPlanner(spoilt).plan(*roots, 3)


@pytest.mark.parametrize(
    ("place", "change", "message"),
    [
        (0, lambda x: x[:3], r"states has shape \(3,\); expected \(4,\)"),
        (0, lambda x: {"x": x, "y": 3}, r"states\['y'\] has type int"),
        (1, spoil(2, -math.inf), "the root in row 2 has no legal action"),
        (1, spoil(2, -1e9), "the root in row 2 has no legal action"),
        (1, spoil(1, math.nan), "the root in row 1 has NaN"),
        (1, lambda x: x[0], r"logits has shape \(8,\); expected \[roots, actions\]"),
        (2, spoil(3, math.nan), "the root in row 3 has the value nan"),
        (2, lambda x: x[:2], r"values have shape \(2,\); expected \(4,\)"),
    ],
)
def test_a_bad_root_is_named_with_its_row(place, change, message):
    _, step, roots = layered(roots=4)
    roots = [change(x) if i == place else x for i, x in enumerate(roots)]
    with pytest.raises(gpvoc.ProblemError, match=message):
        gpvoc.BatchPlanner(step).plan(*roots, 3)


def test_other_mistakes_are_refused():
    step, roots = door(0.9, 0.0, reward=3.0)
    with pytest.raises(gpvoc.ProblemError, match=r"reward 3\.0, which is outside return_bounds"):
        gpvoc.BatchPlanner(step, return_bounds=(-1, 1)).plan(*roots, 200)
    with pytest.raises(gpvoc.ProblemError, match="pass the limit of 1,073,741,824"):
        gpvoc.BatchPlanner(step).plan(*roots, 10**12)
    with pytest.raises(gpvoc.ProblemError, match="step returned 4 things"):
        gpvoc.BatchPlanner(lambda *given: step(*given)[:4]).plan(*roots)
    with pytest.raises(gpvoc.ProblemError, match=r"value 0\.0, which is far outside"):
        gpvoc.BatchPlanner(step, return_bounds=torch.tensor([3, 4])).plan(*roots)
    with pytest.raises(ValueError, match="return_bounds"):
        gpvoc.BatchPlanner(step, return_bounds=(1, -1))

    def in_place(states, actions):
        for state in states:
            state.append(0)
        return step(states, actions)

    with pytest.raises(gpvoc.ProblemError, match="in place"):
        gpvoc.BatchPlanner(in_place).plan([[], []], *roots[1:])


def test_what_follows_the_end_of_an_episode_is_not_read():
    tree = RandomTree(4)
    expected = tree.plan(20)
    ended = tree.discounts == 0
    ended[tree.roots] = False
    tree.logits[ended], tree.values[ended] = -math.inf, math.nan
    assert tree.plan(20).values.equal(expected.values)
