"""Moved to `_host/`. This file goes when its importers follow."""

from jaxsos._host.precision import all_on_host as all_on_host
from jaxsos._host.precision import with_exact_levels as with_exact_levels
