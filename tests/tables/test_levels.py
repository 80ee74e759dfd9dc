import numpy as np
import pytest

from gpvoc.tables.levels import levels_of, mixture_levels, mixtures


@pytest.mark.parametrize(
    "column",
    [
        [60, 80, 100, 80],
        [0.057, 0.1, 0.153],
        [1e-5, 3e-5, 1e-4, 1e-3, 0.01, 0.1, 1],
        [16, 32, 64, 128, 256, 512, 1024, 2048],
        [100, 105, 200, 400],
        list(range(101, 120)),
        np.logspace(-3, 0, 5).tolist() * 4,
    ],
)
def test_settings_that_were_chosen_stay_as_they_are(column):
    assert levels_of(column) is None


def test_readings_keep_the_settings_that_were_meant():
    values = levels_of([24.9, 25.2, 37.1, 36.8, 50.3, 49.9]).values
    assert {25, 37, 50} <= set(values)
    assert np.diff(values).min() >= 2


def test_scattered_values_get_round_ones_within_their_range():
    rng = np.random.default_rng(0)
    assert levels_of([20.3, 79.6, *rng.uniform(21, 79, 9)]).values == list(range(20, 81, 5))
    levels = levels_of([1.3e-5, 0.087, *10 ** rng.uniform(-4.8, -1.1, 20)])
    assert (levels.log, levels.values[0], levels.values[-1]) == (True, 1.3e-5, 0.087)


@pytest.mark.parametrize("seed", range(20))
def test_two_rounded_mixtures_are_found_among_other_columns(seed):
    rng = np.random.default_rng(seed)
    shares, fractions = (100 * rng.dirichlet([1] * 4, 20)).round(1), rng.dirichlet([1] * 3, 20)
    others = rng.choice([10, 20, 30, 60], (20, 3))
    found = mixtures(np.hstack([others[:, :1], shares, fractions.round(3), others[:, 1:]]))
    assert found == [([1, 2, 3, 4], 100), ([5, 6, 7], 1)]
    assert mixtures(others.astype(float)) == []


@pytest.mark.parametrize("seed", range(30))
def test_drawn_values_get_round_steps_wherever_the_rows_pile_up(seed):
    rng = np.random.default_rng(seed)
    drawn = rng.uniform(0, 5, rng.integers(3, 25)).round(8)
    for column in (np.r_[drawn, [0] * 80], np.r_[drawn, [5] * 80], np.repeat(drawn, 5)):
        assert all(value == round(value, 3) for value in levels_of(column).values)


def test_a_mixture_on_a_grid_stays_on_it():
    parts = np.array([[0.1, 0.9], [0.5, 0.5], [0.2, 0.8]])
    assert mixture_levels(parts, 1)[0].values == [0.1, 0.2, 0.3, 0.4, 0.5]


@pytest.mark.parametrize("seed", range(40))
def test_ranges_keep_their_ends_and_round_steps_however_the_readings_crowd(seed):
    rng = np.random.default_rng(seed)
    low, high = [(0.5, 2.5), (15, 85), (0, 33), (-7, 130)][seed % 4]
    inside = rng.beta(*rng.uniform(0.3, 4, 2), rng.integers(2, 30))
    meant = low + (high - low) * np.r_[inside, np.repeat([0, 1], rng.integers(2, 15, 2))]
    values = levels_of(
        (meant + (high - low) * rng.uniform(-0.002, 0.006, len(meant))).round(3)
    ).values
    assert (values[0], values[-1]) == pytest.approx((low, high), abs=0.02 * (high - low))
    digits = [f"{abs(value):.6e}"[:8].replace(".", "").rstrip("0") for value in values[1:-1]]
    assert max(len(text.removesuffix("5")) for text in digits) <= 2
