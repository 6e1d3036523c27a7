"""---
title: Commands
---"""

from tools.site_pages import commands

print(commands())
