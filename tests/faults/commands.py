"""Short runs of a real command, and the moments at which to strike it."""

import os
import time


def options(*settings):
    return [word for each in settings for word in ("--set", each)]


SHORT = options("train.max_steps=12", "train.checkpoint_every=4", "train.workers=1")
SHORT += options("train.sharding=replicated", "summarize.lease_seconds=2", "summarize.actors=1")


def listing(workspace):
    return {(folder, *files) for folder, _, files in os.walk(workspace.root.path)}


def watch(process, workspace, most):
    """Count the times that the workspace's files change, until the process ends or `most`."""
    changes, last = 0, listing(workspace)
    while process.poll() is None and changes < most:
        time.sleep(0.004)
        now = listing(workspace)
        changes, last = changes + (now != last), now
    return changes
