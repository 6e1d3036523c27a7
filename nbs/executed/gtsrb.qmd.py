"""---
title: GTSRB at each σ
description: The outputs of the notebooks that papermill ran on GTSRB, with the cheap nets and the paper's.
---"""

from tools.site_pages import executed

print(executed("gtsrb"))
