"""---
title: Explore the threshold
description: How do the settings of the paper's test decide who is caught?
---"""

from tools.site_pages import explorer

print(f"""Move the settings over the scores of [the paper's nets](../4_results/01_reproduction.ipynb). The benign
models' principal probabilities (PP) set τ. A watermarked model is *verified* if its robustness W is above τ, and
*certified* inside the shaded region.

{explorer()}

*Certified* takes each model's own trigger size, as the paper does, and *with finite M* puts the lower bound in the
place of W. *At R* takes the slider's size instead. Vanilla triggers that are larger than 2 are drawn at the right edge.
[Calibration](03_calibration.ipynb) and [Theorems](04_theorems.ipynb) have the formulas.""")
