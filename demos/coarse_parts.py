"""Specimens on coarse, even meshes, as the arguments of `failure_load`. Units are N and mm."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem

import dolfinx_nonlocal as nl


def meshed(script: str, size: float, comm: MPI.Comm) -> nl.Domain:
    """The domain of a Gmsh script."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "part.geo")
        path.write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        return nl.mesh_domain(comm, path, None, size)


def group(name: str, dim: int, x0: float, y0: float, x1: float, y1: float) -> str:
    """The line of a script that names what lies in a rectangle, through any thickness."""
    kind = ("Point", "Curve", "Surface")[dim]
    box = f"{x0 - 1e-4}, {y0 - 1e-4}, -1, {x1 + 1e-4}, {y1 + 1e-4}, 1e9"
    return f'Physical {kind}("{name}") = {kind} In BoundingBox{{{box}}};\n'


def polygon(points: list[tuple[float, float]]) -> str:
    """The lines of a script that draw one."""
    count = len(points)
    lines = [f"Point({i}) = {{{x}, {y}, 0}};" for i, (x, y) in enumerate(points, 1)]
    lines += [f"Line({i}) = {{{i}, {i % count + 1}}};" for i in range(1, count + 1)]
    return "\n".join([*lines, f"Curve Loop(1) = {{1:{count}}}; Plane Surface(1) = {{1}};\n"])


def beam(
    depth: float,
    span: float,
    length: float,
    thickness: float,
    notch: tuple[float, float],
    is_solid: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dict:
    """Three-point bending, with a notch of this depth and width. The pad is depth/10."""
    (deep, wide), pad = notch, 0.05 * depth
    slit = [(-wide / 2, 0), (-wide / 2, deep), (wide / 2, deep), (wide / 2, 0)] if wide else []
    top = [(length / 2, depth), (pad, depth), (-pad, depth), (-length / 2, depth)]
    bottom = [(-length / 2, 0), (-span / 2, 0), *slit, (span / 2, 0), (length / 2, 0)]
    script = polygon(list(dict.fromkeys(bottom + top)))
    script += f"Extrude {{0, 0, {thickness}}} {{ Surface{{1}}; }}\n" * is_solid
    script += group("pad", 1 + is_solid, -pad, depth, pad, depth)
    for name, x in ("pin", -span / 2), ("roller", span / 2):
        script += group(name, int(is_solid), x, 0, x, 0)

    def bending(domain: nl.Domain, V: fem.FunctionSpace, force: fem.Constant) -> dict:
        area = fem.Constant(domain.mesh, 2.0 * pad * thickness)
        L = -force / area * ufl.TestFunction(V)[1] * domain.ds(domain.groups["pad"])
        return {
            "L": L,
            "bcs": [domain.dirichletbc(0, "pin", V), domain.dirichletbc(0, "roller", V.sub(1))],
        }

    cracks = [[(0, -depth), (0, deep)]] if deep and not wide else []
    if cracks and is_solid:
        cracks = [
            [(0, -depth, -1), (0, deep, -1), (0, deep, thickness + 1), (0, -depth, thickness + 1)]
        ]
    domain = meshed(script, depth / (5 if is_solid else 7), comm)
    return {
        "domain": domain,
        "loading": bending,
        "cracks": cracks,
        "plane": None if is_solid else "stress",
    }


def gregoire(depth: float, notch: float, energy: float = 0.1432, **options: object) -> dict:
    """The beams of Grégoire, Rojas-Solano and Pijaudier-Cabot (2013), with a sharp notch."""
    concrete = {"youngs_modulus": 37e3, "poissons_ratio": 0.21, "strength": 3.9, "energy": energy}
    return beam(depth, 2.5 * depth, 3.5 * depth, 50, (notch * depth, 0), **options) | concrete


def l_panel(comm: MPI.Comm = MPI.COMM_WORLD) -> dict:
    """Winkler's (2001) panel, 100 thick. Its foot is clamped, and its arm is lifted."""
    outline = [
        (0, 0),
        (250, 0),
        (250, 250),
        (470, 250),
        (480, 250),
        (500, 250),
        (500, 500),
        (0, 500),
    ]
    script = polygon(outline) + group("foot", 1, 0, 0, 250, 0) + group("pad", 1, 470, 250, 480, 250)

    def lifting(domain: nl.Domain, V: fem.FunctionSpace, force: fem.Constant) -> dict:
        L = force / (100 * 10) * ufl.TestFunction(V)[1] * domain.ds(domain.groups["pad"])
        return {"L": L, "bcs": [domain.dirichletbc(0, "foot", V)]}

    concrete = {"youngs_modulus": 25850, "poissons_ratio": 0.18, "strength": 2.7, "energy": 0.09}
    return {
        "domain": meshed(script, 250 / 7, comm),
        "loading": lifting,
        "plane": "stress",
    } | concrete


def strip_with_hole(comm: MPI.Comm = MPI.COMM_WORLD) -> dict:
    """PMMA, 40 by 100 with a hole of 2. The factor is the stress on its ends."""
    script = """Rectangle(1) = {-20, -50, 0, 40, 100}; Disk(2) = {0, 0, 0, 1};
        BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }
        """
    script += group("top", 1, -20, 50, 20, 50) + group("bottom", 1, -20, -50, 20, -50)
    script += group("corner", 0, -20, -50, -20, -50)

    def tension(domain: nl.Domain, V: fem.FunctionSpace, stress: fem.Constant) -> dict:
        bcs = [domain.dirichletbc(0, "bottom", V.sub(1)), domain.dirichletbc(0, "corner", V.sub(0))]
        return {"L": stress * ufl.TestFunction(V)[1] * domain.ds(domain.groups["top"]), "bcs": bcs}

    pmma = {"youngs_modulus": 3000, "poissons_ratio": 0.38, "strength": 70.5, "energy": 1.2805}
    return {"domain": meshed(script, 40 / 7, comm), "loading": tension, "plane": "stress"} | pmma


def brazilian_disc(comm: MPI.Comm = MPI.COMM_WORLD) -> dict:
    """Concrete, 100 across and 1 thick, which is pressed between two strips that are 8 wide."""
    script = """Disk(1) = {0, 0, 0, 50}; Rectangle(2) = {-4, -60, 0, 8, 120};
        BooleanIntersection(3) = { Surface{1}; }{ Surface{2}; Delete; };
        BooleanFragments{ Surface{1, 3}; Delete; }{}
        """
    for name, low, high in ("top", 49, 51), ("bottom", -51, -49):
        script += group(name, 1, -4, low, 4, high) + group(f"{name}_end", 0, -4, low, -3, high)

    def pressing(domain: nl.Domain, V: fem.FunctionSpace, force: fem.Constant) -> dict:
        top, bottom = (domain.ds(domain.groups[name]) for name in ("top", "bottom"))
        work = force / 8 * ufl.TestFunction(V)[1]
        bcs = [domain.dirichletbc(0, "top_end", V), domain.dirichletbc(0, "bottom_end", V.sub(0))]
        return {"L": work * bottom - work * top, "bcs": bcs}

    concrete = {"youngs_modulus": 30e3, "poissons_ratio": 0.2, "strength": 3, "energy": 0.1}
    concrete["compressive_strength"] = 100  # A real cylinder is confined under the strips.
    return {
        "domain": meshed(script, 100 / 8, comm),
        "loading": pressing,
        "plane": "stress",
    } | concrete
