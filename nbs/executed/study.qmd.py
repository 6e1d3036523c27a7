"""---
title: The studies
description: The outputs of the notebooks that papermill ran for each study.
---"""

from tools.site_pages import executed

print(executed("study"))
