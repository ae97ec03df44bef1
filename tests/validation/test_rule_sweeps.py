"""The default rule on random elements, meshes and δ/h, for linear and cubic solutions."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import DIMENSION, box, drawn
from uneven import errors, form_on, jittered_box

import dolfinx_nonlocal as nl

pytestmark = [pytest.mark.validation, pytest.mark.every_case]
GRADED = """Field[1] = MathEval; Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;
Field[1].F = "{h} * (0.4 + 0.6 * Abs(x))";"""


def check(rng, domain, horizon, kind, element):
    dim = domain.mesh.topology.dim
    V = fem.functionspace(domain.mesh, (*element, (dim,)) if kind == "solid" else element)
    kernel = [nl.ConstantKernel, nl.RationalKernel][rng.integers(2)](horizon)
    patch, gradient, value = errors(domain, V, form_on(V, kernel, kind), rng.uniform(0.3, 1, dim))
    assert patch < 2e-4 and gradient < 1.5 and value < 2


def drawn_form(rng):
    kind = str(rng.choice(["diffusion", "solid", "measure"]))
    elements = [("P", 1), ("P", 1), ("DG", 1)] + [("P", 2)] * 2 * (kind == "measure")
    return kind, elements[rng.integers(len(elements))]


def test_a_box_of_jittered_or_graded_cells(seed):
    rng = np.random.default_rng([seed, 1])
    cell = str(rng.choice(["triangle", *DIMENSION]))
    dim, (kind, element) = DIMENSION[cell], drawn_form(rng)
    n = int(rng.uniform(1, 1.5) * ((100, 20, 5) if element == ("P", 1) else (40, 8, 2))[dim - 1])
    horizon = np.exp(rng.uniform(np.log(0.3), np.log(4 if dim < 3 else 1.2))) / n
    if rng.integers(2) and (cell != "hexahedron" or element == ("P", 1)):
        domain = jittered_box(cell, n, horizon, amplitude=0.15)
    else:
        domain = box(cell, n, horizon)
        x = domain.mesh.geometry.x[:, :dim]
        x += rng.uniform(0.2, 0.5, dim) * np.sin(2 * np.pi * x.clip(0, 1)) / (2 * np.pi)
    check(rng, domain, horizon, kind, element)


def test_a_graded_plate_with_a_hole_from_gmsh(seed):
    rng = np.random.default_rng([seed, 2])
    kind, element = drawn_form(rng)
    h = rng.uniform(1, 1.5) * (0.06 if element == ("P", 1) else 0.15)
    horizon = h * np.exp(rng.uniform(np.log(0.3), np.log(2)))
    script = f"""Rectangle(1) = {{0, 0, 0, 1, {rng.uniform(0.8, 1.3)}}};
    Disk(2) = {{0.5, 0.4, 0, {rng.uniform(0.1, 0.2)}}};
    BooleanDifference{{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}}"""
    check(rng, drawn(script + GRADED.format(h=h), h, horizon), horizon, kind, element)
