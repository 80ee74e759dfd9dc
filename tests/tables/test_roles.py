"""Which columns are settings: the cells decide, or the user is asked."""

import csv
import itertools
import pickle

import numpy as np
import pytest

from gpvoc.errors import DataError
from gpvoc.tables.questions import Question
from gpvoc.tables.table import Format, Request, read_table

SEEDS = range(5)


@pytest.fixture
def read(tmp_path):
    def read(columns, target="yield", chosen=None, **form):
        with (tmp_path / "runs.csv").open("w", newline="") as file:
            csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
        table = read_table(tmp_path / "runs.csv", Request([[target]]), chosen, Format(**form))
        assert (
            read_table(tmp_path / "runs.csv", target, chosen, Format(**form)).names == table.names
        )
        return table

    return read


def crossed(repeats=1, **levels):
    rows = [row for row in itertools.product(*levels.values()) for _ in range(repeats)]
    return dict(zip(levels, map(np.array, zip(*rows, strict=True)), strict=True))


def factorial(rng):
    return crossed(heat=(20, 40, 60, 80), time=(1, 2, 4), salt=(0.1, 0.5))


def sampled(rng):
    grid = crossed(heat=(20, 40, 60, 80), time=(1, 2, 4, 8), salt=(0.1, 0.2, 0.5))
    rows = rng.choice(48, 30, replace=False)
    return {name: values[rows] for name, values in grid.items()}


def drawn(rng):
    return {
        "time": rng.uniform(1, 8, 50).round(2),
        "salt": 10 ** rng.uniform(-2, 0, 50),
        "heat": rng.uniform(20, 80, 50).round(1),
    }


def results(design, rng):
    """Return a yield, and two readings that go with it."""
    noise = rng.normal(0, 1, (3, len(design["heat"])))
    found = design["heat"] / 2 + 6 * np.log(design["time"]) + 5 * design["salt"] + 2 * noise[0]
    conversion = 10 + 1.2 * found + noise[1]
    purity = 99 - design["heat"] / 8 + noise[2]
    return {"yield": found.round(1)}, {"conversion": conversion.round(1), "ee": purity.round(2)}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [factorial, sampled, drawn])
def test_settings_alone_need_no_flag_on_either_side_of_the_target(read, make, seed):
    rng = np.random.default_rng(seed)
    design = make(rng)
    target, _ = results(design, rng)
    assert read(design | target).names == read(target | design).names == list(design)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [factorial, sampled])
def test_readings_on_either_side_of_the_target_are_left_out_without_repeats(read, make, seed):
    rng = np.random.default_rng(seed)
    design = make(rng)
    target, readings = results(design, rng)
    for columns in (design | target | readings, design | readings | target):
        assert read(columns).left_out == {"conversion": "measured", "ee": "measured"}


@pytest.mark.parametrize("seed", SEEDS)
def test_readings_in_a_random_search_are_never_taken_for_settings(read, seed):
    rng = np.random.default_rng(seed)
    design = drawn(rng)
    target, readings = results(design, rng)
    assert read(design | target | readings).names == list(design)
    assert read(design | readings | target).names == list(design)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [sampled, drawn])
def test_a_setting_after_the_target_is_asked_about_and_either_answer_is_taken(read, make, seed):
    rng = np.random.default_rng(seed)
    design = make(rng)
    target, _ = results(design, rng)
    salt = {"salt": design.pop("salt")}
    columns = design | target | salt
    with pytest.raises(Question, match=r"(?s)'salt': .*ignore=\['salt'\].*columns=") as asked:
        read(columns)
    measured, is_set = asked.value.answers
    assert read(columns, ignore=measured.values).names == list(design)
    assert read(columns, chosen=is_set.values).names == [*design, "salt"]
    assert str(pickle.loads(pickle.dumps(asked.value))) == str(asked.value)


def test_a_sibling_score_after_rows_picked_by_hand_is_left_out(read):
    rng = np.random.default_rng(0)
    design = {name: values[:12] for name, values in sampled(rng).items()}
    target, readings = results(design, rng)
    assert read(design | {"conversion": readings["conversion"]} | target).names == list(design)


def test_a_column_named_after_the_target_and_written_after_it_is_left_out(read):
    rng = np.random.default_rng(0)
    design = drawn(rng)
    assert read(design | results(design, rng)[0] | {"Yield SD": rng.random(50)}).names == list(
        design
    )


def test_small_counts_that_differ_between_repeats_are_readings(read):
    rng = np.random.default_rng(0)
    design = crossed(8, heat=(20, 40, 60), time=(1, 2, 4), salt=(0.1, 0.5))
    counts = {"cracks": rng.binomial(8, 0.5, 144)}
    assert read(design | results(design, rng)[0] | counts).left_out == {"cracks": "measured"}


def test_a_column_that_only_differs_between_repeats_is_asked_about(read):
    rng = np.random.default_rng(0)
    design = crossed(3, heat=(20, 40, 60), time=(1, 2, 4), salt=(0.1,))
    with pytest.raises(Question, match="'humidity': the other settings make a whole design"):
        read(design | {"humidity": rng.normal(50, 9, 27).round(1)} | results(design, rng)[0])


@pytest.mark.parametrize("seed", SEEDS)
def test_the_factors_of_the_target_are_readings(read, seed):
    rng = np.random.default_rng(seed)
    design = crossed(4, heat=(120, 140, 160), speed=(100, 150, 200))
    factors = dict(
        zip("jvf", rng.normal([[22], [1.1], [0.7]], 0.03, (3, 36)).round(3), strict=True)
    )
    product = (factors["j"] * factors["v"] * factors["f"]).round(3)
    assert read(design | factors | {"yield": product}).names == ["heat", "speed"]


@pytest.mark.parametrize(
    "formula",
    [
        lambda p, v, h: p / v,
        lambda p, v, h: p * h,
        lambda p, v, h: p / (v * h * 0.03),
        lambda p, v, h: p / v**0.5,
        lambda p, v, h: 3.1416 * h**2 * v,
        lambda p, v, h: 2 * p + v + 7,
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_computed_column_is_computed_for_new_designs(read, formula, seed):
    rng = np.random.default_rng(seed)
    levels = [(100, 150, 200, 250, 300), (400, 600, 800, 1000), (0.05, 0.1, 0.15, 0.2, 0.3)]
    design = {name: rng.choice(values, 25) for name, values in zip("pvh", levels, strict=True)}
    table = read(design | {"e": formula(**design).round(3), "yield": rng.normal(size=25)})
    assert table.names == list("pvh")
    assert table.completed((130, 750, 0.12))["e"] == pytest.approx(formula(130, 750, 0.12), 2e-3)


def test_a_ratio_to_a_total_is_computed_after_it(read):
    rng = np.random.default_rng(0)
    cement, slag, water = rng.choice([100, 150, 200, 300, 400], (3, 30))
    columns = {"ratio": (water / (cement + slag)).round(3), "binder": cement + slag}
    columns |= {"cement": cement, "slag": slag, "water": water, "yield": rng.normal(size=30)}
    completed = read(columns).completed((120, 80, 50))
    assert (completed["binder"], completed["ratio"]) == (200, 0.25)


def test_a_column_that_nearly_follows_from_the_settings_is_no_free_one(read):
    design = crossed(layers=(1, 2, 4), width=(32, 64, 128), rate=(0.1, 0.01, 0.001))
    size = design["layers"] * design["width"] ** 2 + 795 * design["width"] + 10
    target = {"yield": np.random.default_rng(0).normal(size=27)}
    assert read(design | {"size": size} | target).names == list(design)
    with pytest.raises(Question, match="'size': the settings predict it"):
        read({"size": size} | design | target)


@pytest.mark.parametrize("numbers", [(1, 2, 3, 4, 5), (101, 205, 317, 422, 980)])
def test_a_descriptor_stays_with_a_numbered_category(read, numbers):
    design = crossed(ligand=numbers, heat=(20, 40, 60))
    angles = dict(zip(numbers, (145, 170, 118, 182, 132), strict=True))
    described = {"angle": [angles[n] for n in design["ligand"]], "yield": range(15)}
    table = read(design | described)
    assert (table.names, table.completed((numbers[3], 20))["angle"]) == (["ligand", "heat"], 182)


def test_the_number_of_a_recipe_does_not_own_its_settings(read):
    design = crossed(cement=(300, 400, 500), water=(140, 160, 180), days=(1, 7, 28))
    names = {"mix": [f"M{row // 3}" for row in range(27)]}
    assert read(names | design | {"yield": np.sqrt(range(27))}).names == list(design)


def test_an_orthogonal_array_keeps_all_its_factors(read):
    a, b = np.divmod(np.arange(25), 5)
    design = {name: (a + k * b) % 5 + 1 for k, name in enumerate("pqrs")}
    assert read(design | {"yield": np.sqrt(range(25))}).names == list("pqrs")


def test_a_counter_with_an_unknown_name_is_left_out_or_asked_about(read):
    rng = np.random.default_rng(0)
    design = sampled(rng)
    target, _ = results(design, rng)
    assert read({"Versuch": rng.permutation(30)} | design | target).names == list(design)
    for counter in (np.arange(30) // 5, np.cumsum(rng.integers(1, 40, 30))):
        with pytest.raises(Question, match="'Runde': it counts up"):
            read({"Runde": counter} | drawn_rows(design, rng) | target)


@pytest.mark.parametrize("seed", SEEDS)
def test_repeats_of_a_random_search_tie_no_setting_to_another(read, seed):
    rng = np.random.default_rng(seed)
    design = drawn(rng) | {"trees": rng.choice(1000, 50, replace=False)}
    design = {name: np.repeat(values, 2) for name, values in design.items()}
    index = {"": [*range(50), *range(50)]}
    table = read(index | design | results(design, rng)[0])
    assert (table.names, table.left_out) == (list(design), {"column 1": "an index"})


def test_a_reading_taken_once_for_each_pair_of_settings_is_asked_about(read):
    rng = np.random.default_rng(0)
    design = crossed(fuel="abcd", distance=(10, 20, 30, 40), pitch=(5, 10, 20, 50))
    columns = {name: design[name] for name in ("fuel", "distance")}
    columns |= {"noise": np.tile(rng.normal(90, 9, 16).round(1), 4), "pitch": design["pitch"]}
    with pytest.raises(Question, match="'noise': 'distance' and 'pitch' fix it"):
        read(columns | {"yield": rng.normal(size=64)})


def test_many_odd_levels_that_are_crossed_with_a_plan_are_a_setting(read):
    pitches = np.random.default_rng(0).choice(200, 40, replace=False) + 1
    design = crossed(fuel="abc", distance=(10, 20, 30), pitch=pitches)
    assert read(design | {"yield": design["pitch"] + design["distance"] / 7}).names == list(design)


def test_places_on_two_plates_are_asked_about(read):
    design = crossed(heat=(20, 40), base="xyz", time=(1, 2, 4, 8))
    wells = [f"{row}{column}" for row in "ABC" for column in range(1, 5)] * 2
    order = np.random.default_rng(0).permutation(24)
    with pytest.raises(Question, match="'Platz': it may hold places on a plate"):
        read({"Platz": np.array(wells)[order]} | design | {"yield": np.sqrt(order)})


def test_blank_controls_among_many_options_are_none(read):
    design = crossed(salt=["", *"abcdefghi"], heat=(20, 40, 60), time=(1, 2, 4, 8))
    assert "none" in read(design | {"yield": np.sqrt(range(120))}).choices()["salt"]


def drawn_rows(design, rng):
    return {name: rng.uniform(0, 1, len(values)) for name, values in design.items()}


def test_optunas_export_needs_no_flag(tmp_path):
    import optuna

    def objective(trial):
        trial.set_user_attr("epochs", trial.number % 3)
        if trial.suggest_categorical("model", ["tree", "net"]) == "tree":
            return trial.suggest_int("depth", 1, 9)
        return trial.suggest_float("rate", 1e-4, 1, log=True)

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, 20)
    study.trials_dataframe().to_csv(tmp_path / "trials.csv")
    for target in ("value", Request([["value"]])):
        table = read_table(tmp_path / "trials.csv", target, None, Format())
        assert table.names == ["params_depth", "params_model", "params_rate"]
        assert (None in table.designs[0]) == isinstance(target, Request)


def test_scikit_learns_export_needs_no_flag(read):
    rng = np.random.default_rng(0)
    design = crossed(param_depth=("", "3", "5"), param_gamma=("scale", "0.1", "1"))
    columns = {"mean_fit_time": rng.random(9)} | design | {"params": [f"{{{i}}}" for i in range(9)]}
    for name in ("split0_test_f1", "mean_test_f1", "std_test_f1", "mean_test_recall"):
        columns[name] = rng.random(9)
    assert read(columns, "mean_test_f1").choices() == {
        "param_depth": ["3", "5", "none"],
        "param_gamma": ["0.1", "1", "scale"],
    }


@pytest.mark.parametrize(("name", "message"), [("haet", "no column 'haet'"), ("yield", "target")])
def test_only_a_column_that_is_no_target_can_be_ignored(read, name, message):
    with pytest.raises(DataError, match=message):
        read({"heat": [1, 2], "yield": [3, 4]}, ignore=name)


def climbed(rng):
    """Return the log of a local search, whose settings drift together towards the best."""
    steps = rng.normal(0.02, 0.04, (3, 40)).cumsum(axis=1)
    return {"time": 2 + steps[0] ** 2, "salt": 1 + steps[1], "heat": 50 + 40 * steps[2]}


def tuned(rng):
    """Return a short random search over several categories and one number."""
    levels = {"base": list("abcd"), "time": (1, 2, 4, 8), "salt": (0.1, 0.2, 0.5)}
    design = {name: rng.choice(values, 10) for name, values in levels.items()}
    return design | {"heat": rng.uniform(20, 80, 10).round(1)}


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("make", [drawn, climbed, tuned])
def test_the_decisive_setting_is_not_dropped_when_it_follows_the_target(read, make, seed):
    rng = np.random.default_rng(seed)
    design = make(rng)
    target, readings = results(design, rng)
    heat = {"heat": design.pop("heat")}
    for columns in (design | target | heat, design | target | readings | heat):
        with pytest.raises(Question, match="'heat': "):
            read(columns)


@pytest.mark.parametrize("seed", SEEDS)
def test_shuffled_repeats_of_chosen_runs_show_a_reading(read, seed):
    rng = np.random.default_rng(seed)
    rows = rng.permutation(np.repeat(range(10), 3))
    design = {name: values[rows] for name, values in sampled(rng).items()}
    humidity = {"humidity": rng.normal(50, 9, 30).round(1)}
    with pytest.raises(Question, match="'humidity': the other settings make a whole design"):
        read(design | humidity | results(design, rng)[0])


def test_results_may_come_before_the_settings(read):
    rng = np.random.default_rng(0)
    design = factorial(rng)
    target, readings = results(design, rng)
    assert read(readings | target | design).names == list(design)


def test_a_column_is_not_left_out_for_its_place_among_sorted_names(read):
    rng = np.random.default_rng(0)
    design = factorial(rng)
    columns = design | results(design, rng)[0] | {"zinc": rng.laplace(5, 0.3, 24).round(3)}
    assert read(columns).left_out == {"zinc": "measured"}
    with pytest.raises(Question, match="'zinc': "):
        read(dict(sorted(columns.items())))


def test_the_parts_of_a_blend_are_settings_though_they_predict_each_other(read):
    rng = np.random.default_rng(0)
    parts = dict(zip("qpr", (100 * rng.dirichlet([2, 2, 2], 40)).round(2).T, strict=True))
    assert read(parts | {"yield": rng.normal(size=40)}).names == list(parts)


def test_a_few_words_after_the_target_may_be_an_additive(read):
    rng = np.random.default_rng(0)
    design = factorial(rng)
    with pytest.raises(Question, match="'additive': its few cells"):
        read(design | results(design, rng)[0] | {"additive": [""] * 22 + ["LiCl", "NaBr"]})


def test_a_ratio_with_fewer_values_than_its_total_is_computed(read):
    rng = np.random.default_rng(0)
    cement, slag = rng.integers(101, 400, (2, 30))
    water = rng.integers(140, 200, 30)
    columns = {"cement": cement, "slag": slag, "water": water, "binder": cement + slag}
    columns |= {"ratio": (water / (cement + slag)).round(2), "yield": rng.normal(size=30)}
    assert read(columns).names == ["cement", "slag", "water"]


def test_sentences_among_the_settings_may_be_prompts(read):
    rng = np.random.default_rng(0)
    design = factorial(rng)
    target, _ = results(design, rng)
    prompts = {"prompt": [f"answer in {row % 15} short words" for row in range(24)]}
    assert read(design | target | prompts).left_out == {"prompt": "notes"}
    with pytest.raises(Question, match="'prompt': its long texts"):
        read(design | prompts | target)


def test_a_result_that_never_changes_is_not_taken_for_a_fixed_setting(read):
    rng = np.random.default_rng(0)
    design = factorial(rng)
    columns = design | results(design, rng)[0]
    assert read(columns | {"volume": [50] * 24}).names == [*design, "volume"]
    with pytest.raises(Question, match="'error': it repeats one"):
        read(columns | {"error": [0.0887546] * 24})
