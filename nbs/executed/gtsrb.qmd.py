"""---
title: GTSRB at each σ
description: The notebooks that papermill ran on GTSRB, with the paper's nets and then with the cheap ones.
---"""

from tools.site_pages import executed

print(executed("gtsrb"))
