"""---
title: CIFAR-10 at each σ
description: The notebooks that papermill ran on CIFAR-10, with the paper's nets and then with the cheap ones.
---"""

from tools.site_pages import executed

print(executed("cifar10"))
