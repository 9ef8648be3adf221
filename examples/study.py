"""
A study of two objectives
=========================

A beam should be light and stiff. Its simulator crashes if the beam is too slender, and nobody has
said where that begins. The study chooses 40 runs, over two sizes and a material.
"""

import matplotlib.pyplot as plt

from sklearn_csgp.design import Study
from sklearn_csgp.plots import ParetoDisplay, ProgressDisplay

DENSITY = {"steel": 7.8, "aluminium": 2.7}
STIFFNESS = {"steel": 200, "aluminium": 70}


def simulator(x: dict) -> dict[str, float]:
    if x["depth"] > 2.5 * x["width"]:
        raise ArithmeticError("the beam buckles")
    return {
        "mass": DENSITY[x["material"]] * x["width"] * x["depth"],
        "sag": 400 / (STIFFNESS[x["material"]] * x["width"] * x["depth"] ** 3),
    }


study = Study(
    {"width": (0.5, 2), "depth": (1, 3), "material": ["steel", "aluminium"]},
    minimize=["mass", "sag"],
    constraints={"mass": (None, 25), "sag": (None, 2)},  # the part of the front that matters
    random_state=0,
)
study.run(simulator, 40, batch_size=2, verbose=0)
print(study, set(study.messages_.values()))
print(study.pareto_.X.head().round(2))

# %%
# The front is the set of runs that no other beats in both. The area that it dominates, its
# hypervolume, levels off once more runs have little to add.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
ParetoDisplay.from_study(study, axes=left)
ProgressDisplay.from_study(study, axes=right)
plt.show()
