"""---
title: CIFAR-10 at each σ
description: The outputs of the notebooks that papermill ran on CIFAR-10, with the paper's nets and then with the cheap ones.
---"""

from tools.site_pages import executed

print(executed("cifar10"))
