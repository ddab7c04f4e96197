"""The problem on which the comparators meet independent implementations."""

import numpy as np

import jaxsos

DIM = 5
BOX = [(-5.0, 5.0)] * DIM
CENTRE = np.array([1.0, -2.0, 3.0, 4.5, -0.5])
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0] * np.logspace(0, 1.5, DIM)


def ellipsoid(x):
    return (((x - CENTRE) @ AXES) ** 2).sum(-1)


def ours(method, max_evals, **options):
    return jaxsos.minimize(ellipsoid, BOX, key=0, runs=1000, method=method, max_evals=max_evals, **options)
