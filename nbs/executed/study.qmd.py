"""---
title: The studies
description: The outputs of the notebooks that papermill ran for each study of the reference run.
---"""

from tools.site_pages import executed

print(executed("study"))
