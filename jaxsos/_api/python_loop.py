"""Moved to `_host/`. This file goes when its importers follow."""

from jaxsos._host.loop import solve_on_host as solve_on_host
