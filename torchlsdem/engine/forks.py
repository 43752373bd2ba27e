"""Keeping torch to one thread in a forked process, such as a pool's worker on Linux.

It inherits OpenMP's team but not the team's threads, and would wait for them for ever. This module is
imported with the package, since the parent may fork before it uses anything else, and so it loads no torch.
"""

import os
import sys

has_lost_threads = False


def _after_fork() -> None:
    global has_lost_threads
    if set_threads := getattr(sys.modules.get("torch"), "set_num_threads", None):
        has_lost_threads = True
        set_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
