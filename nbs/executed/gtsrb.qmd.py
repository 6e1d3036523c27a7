"""---
title: GTSRB at each σ
description: The outputs of the notebooks that papermill ran on GTSRB, with the paper's nets and then with the cheap ones.
---"""

from tools.site_pages import executed

print(executed("gtsrb"))
