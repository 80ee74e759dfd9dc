"""What descriptors of amino acids add to a search of GB1's variants."""

import math

import numpy as np

import gpvoc
from experiments import measured_data
from experiments.problems import datasets
from experiments.problems.tasks import Bench
from experiments.support.runner import Options, Rows, Study, absolute, compare

SEEDS, BUDGET = 60, 60
ACIDS = "ARNDCQEGHILKMFPSTWYV"
# Hydropathy (Kyte and Doolittle, 1982), volume in cubic ångströms (Zamyatnin, 1972), and charge.
HYDROPATHY = (
    "1.8 -4.5 -3.5 -3.5 2.5 -3.5 -3.5 -0.4 -3.2 4.5 3.8 -3.9 1.9 2.8 -1.6 -0.8 -0.7 -0.9 -1.3 4.2"
)
VOLUME = "89 173 114 111 109 144 138 60 153 167 167 169 163 190 113 89 116 228 194 140"
DESCRIPTORS = {
    acid: (float(hydropathy), float(volume), (acid in "RK") - (acid in "DE"))
    for acid, hydropathy, volume in zip(ACIDS, HYDROPATHY.split(), VOLUME.split(), strict=True)
}


def episode(options: Options, seed: int) -> Rows:
    if not options.get("described"):
        row = measured_data.episode(options, seed)[0]
    else:
        table = datasets.load(options["folder"], options["set"])
        bench = Bench(table, np.random.default_rng([seed, 1]))
        tree = gpvoc.envs.ChoiceTree(
            table.choices,
            bench.evaluate,
            forbidden=lambda design: tuple(design.values()) not in table.outcomes,
            descriptors=dict.fromkeys(table.choices, DESCRIPTORS),
        )
        row = table.judge(tree.design(measured_data.plan(bench, tree, options, seed).path))
    return [{"log rank": math.log(row["rank"]), "share": row["share"]}]


if __name__ == "__main__":
    study, arguments = Study.from_command_line(__doc__, {"data": {"type": absolute}})
    common = {"folder": arguments.data, "set": "gb1", "budget": BUDGET}
    methods: dict[str, Options] = {"without": {}, "with": {"described": True}}
    methods |= {name: measured_data.PEERS[name] for name in ("random", "TPE")}
    table = study.run("descriptors", episode, {m: common | o for m, o in methods.items()}, SEEDS)
    study.report("descriptors", compare(table, "without", "log rank"))
