"""---
title: The witness scheme
description: The outputs of the notebooks that papermill ran for the witness scheme on each data set.
---"""

from tools.site_pages import executed

print(executed("witness"))
