"""---
title: Internals
description: These chapters hold what the method stands on. You need them only to change or extend the package.
---"""

from tools.site_pages import internals

print(internals())
