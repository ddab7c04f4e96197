"""Four classic engineering designs. Several variants of each are in print: these are the common ones.

The forms are those credited to Coello (2000) for the welded beam, Sandgren (1990) for the pressure vessel,
Arora (1989) for the spring and Golinski (1973) for the speed reducer.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxsos.functions._constrained import Terms, constrained


def welded_beam(x: Array) -> Terms:
    """The cost of a bar welded to a wall, in inches and pounds."""
    weld, length, height, width = x
    load, span, young, rigidity = 6000.0, 14.0, 30e6, 12e6
    direct_shear = load / (math.sqrt(2) * weld * length)
    half_depth = (weld + height) / 2
    radius = jnp.sqrt(length**2 / 4 + half_depth**2)
    polar_moment = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + half_depth**2)
    torsion = load * (span + length / 2) * radius / polar_moment
    shear = jnp.sqrt(direct_shear**2 + direct_shear * torsion * length / radius + torsion**2)
    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / (young * height**3 * width)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * math.sqrt(young / (4 * rigidity))
    bar_cost = 0.04811 * height * width * (span + length)
    g = [
        shear - 13600,
        bending - 30000,
        weld - width,
        0.10471 * weld**2 + bar_cost - 5,
        0.125 - weld,
        deflection - 0.25,
        load - buckling,
    ]
    return 1.10471 * weld**2 * length + bar_cost, g, []


def pressure_vessel(x: Array) -> Terms:
    """The cost of a capped cylinder. The first two variables count sixteenths of an inch."""
    shell, head, radius, length = 0.0625 * x[0], 0.0625 * x[1], x[2], x[3]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240], []


def tension_spring(x: Array) -> Terms:
    """The weight of a coil spring, with limits on deflection, shear, surge frequency and diameter."""
    wire, coil, turns = x
    g = [
        1 - coil**3 * turns / (71785 * wire**4),
        (4 * coil**2 - wire * coil) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]
    return (turns + 2) * coil * wire**2, g, []


def speed_reducer(x: Array) -> Terms:
    """The weight of a gearbox with two shafts."""
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += -1.508 * face * (shaft1**2 + shaft2**2) + 7.4777 * (shaft1**3 + shaft2**3)
    weight += 0.7854 * (length1 * shaft1**2 + length2 * shaft2**2)
    pitch = module * teeth
    g = [
        27 / (face * module * pitch) - 1,
        397.5 / (face * pitch**2) - 1,
        1.93 * length1**3 / (pitch * shaft1**4) - 1,
        1.93 * length2**3 / (pitch * shaft2**4) - 1,
        jnp.sqrt((745 * length1 / pitch) ** 2 + 16.9e6) / (110 * shaft1**3) - 1,
        jnp.sqrt((745 * length2 / pitch) ** 2 + 157.5e6) / (85 * shaft2**3) - 1,
        pitch / 40 - 1,
        5 * module / face - 1,
        face / (12 * module) - 1,
        (1.5 * shaft1 + 1.9) / length1 - 1,
        (1.1 * shaft2 + 1.9) / length2 - 1,
    ]
    return weight, g, []


# Each x_opt lies just inside its active constraints, so that rounding leaves it feasible.
DESIGNS = {
    "welded_beam": constrained(
        welded_beam,
        "Cost of a welded beam",
        box=[(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)],
        ineq=7,
        f_opt=1.724852308597,
        x_opt=[0.205729639786, 3.470488665632, 9.036623910358, 0.2057296397861],
        variables=["weld thickness", "weld length", "bar height", "bar width"],
    ),
    "pressure_vessel": constrained(
        pressure_vessel,
        "Cost of a pressure vessel, thicknesses in whole sixteenths of an inch",
        box=[(1, 99), (1, 99), (10, 200), (10, 200)],
        ineq=4,
        integers=[0, 1],
        f_opt=6059.714335048,
        x_opt=[13, 7, 42.0984455958549, 176.63659584244],
        variables=["shell thickness", "head thickness", "radius", "length"],
        units=[0.0625, 0.0625, 1, 1],
    ),
    "tension_spring": constrained(
        tension_spring,
        "Weight of a tension or compression spring",
        box=[(0.05, 2), (0.25, 1.3), (2, 15)],
        ineq=4,
        f_opt=0.012665232788,
        x_opt=[0.051689061, 0.3567177378083, 11.28896586836],
        tolerance=1e-6,
        variables=["wire diameter", "coil diameter", "active turns"],
    ),
    "speed_reducer": constrained(
        speed_reducer,
        "Weight of a speed reducer, with a whole number of teeth",
        box=[(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        ineq=11,
        integers=[2],
        f_opt=2994.471066147,
        x_opt=[3.5, 0.7, 17, 7.3, 7.715319911479, 3.350214666097, 5.2866544649803],
        variables=["face width", "module", "teeth", "length 1", "length 2", "diameter 1", "diameter 2"],
    ),
}
