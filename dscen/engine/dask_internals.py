"""For `generate`, until it uses `run_tasks`."""

from dscen.engine.tasks import plain_task as plain_task
