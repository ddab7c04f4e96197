"""Options that a class gained after its first release. At its default, such an option is not in a cell's ID.

Otherwise a new option would change the IDs, and stored studies would no longer find their finished cells.
So a new option's default must leave the search as it was. A new method gets a line in the table below, and
that line never changes.
"""

import dataclasses

_METHOD = "pop_size handler"
_SOS = f"{_METHOD} schedule draws"
_DE = f"{_METHOD} strategy mutation recombination"
_SOMA = f"{_METHOD} steps path_length prt"
_FIRST_FIELDS = {
    # Release 0.1.0.
    "Method": _METHOD,
    "adaptive_sos": f"{_METHOD} phases",
    "bat": f"{_METHOD} min_frequency max_frequency loudness pulse_rate alpha gamma",
    "cesos": f"{_SOS} entropy hyper_entropy",
    "cloud_bat": f"{_METHOD} stages min_frequency max_frequency horizon alpha",
    "cmaes": f"{_METHOD} doublings covariance sigma",
    "de": _DE,
    "eps_de": _DE,
    "eps_sos": _SOS,
    "eps_sosms": f"{_SOS} p1",
    "hbsoma": _SOMA,
    "hsoma": f"{_SOMA} soma_share learning_rate",
    "lshade": f"{_METHOD} memory_size best_share",
    "mabc": f"{_METHOD} modification_rate limit scout_period",
    "pbilc": f"{_METHOD} learning_rate",
    "pso": f"{_METHOD} topology inertia cognitive social",
    "sade": f"{_METHOD} learning_period",
    "soma": _SOMA,
    "sos": f"{_SOS} phases parasite",
    "feasibility_rule": "",
    "epsilon_schedule": "cp until theta",
    "adaptive_epsilon": "n",
    "host": "fun vectorized executor",
    "noisy": "fun",
    "Bounds": "lower upper",
    "Problem": "fun bounds ineq eq integrality f_opt x_opt tolerance zero_below name",
    # Release 0.2.0.
    "Symbiosis": _SOS,
    "fk_pso": f"{_METHOD} window stall_limit radius",
    "ga_mpc": f"{_METHOD} copy_rate",
    "jso": f"{_METHOD} memory_size best_share",
    "lsrtde": f"{_METHOD} memory_size",
    "memetic_sos": _METHOD,
    "open_es": f"{_METHOD} optimizer learning_rate step_size final_share",
    "snes": f"{_METHOD} optimizer learning_rate step_size",
}


def added_defaults(kind: type) -> dict[str, object]:
    """The fields that `kind`, or its nearest built-in base, has gained since its release, with defaults."""
    for base in kind.__mro__:
        if base.__module__.startswith("jaxsos.") and base.__name__ in _FIRST_FIELDS:
            old = _FIRST_FIELDS[base.__name__].split()
            return {field.name: field.default for field in dataclasses.fields(base) if field.name not in old}
    return {}


def unused_additions(item: object) -> set[str]:
    """The added fields of `item` that stand at their defaults."""
    return {
        name
        for name, default in added_defaults(type(item)).items()
        if (value := getattr(item, name)) is default
        or (isinstance(value, int | float | str | tuple) and value == default)
    }
