"""Small domains with named groups of any kind, by way of an Abaqus deck."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from helpers import COMM, DIMENSION

import dolfinx_nonlocal as nl

ELEMENTS = {
    "triangle": ("CPS3", [0, 1, 2]),
    "quadrilateral": ("CPS4", [0, 1, 3, 2]),
    "tetrahedron": ("C3D4", [0, 1, 2, 3]),
    "hexahedron": ("C3D8", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def block(cell, corners, counts, nodes=(), cells=(), move=lambda x: x, comm=COMM):
    """A box whose groups are marked by their nodes or their cells' middles, before a move."""
    create = mesh.create_box if DIMENSION[cell] == 3 else mesh.create_rectangle
    msh = create(MPI.COMM_SELF, np.array(corners, float), counts, mesh.CellType[cell])
    kind, order = ELEMENTS[cell]
    x, vertices = msh.geometry.x[:, : DIMENSION[cell]], msh.geometry.dofmaps[0][:, order]

    def rows(table):
        return [f"{i}, " + ", ".join(map(repr, row)) for i, row in enumerate(table.tolist(), 1)]

    lines = ["*NODE", *rows(move(x.copy())), f"*ELEMENT, TYPE={kind}", *rows(vertices + 1)]
    for card, places, markers in ("NSET", x, nodes), ("ELSET", x[vertices].mean(axis=1), cells):
        for name, marker in dict(markers).items():
            lines += [f"*{card}, {card}={name}", *map(str, np.flatnonzero(marker(places.T)) + 1)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "block.inp").write_text("\n".join(lines) + "\n")
        return nl.read_domain(comm, Path(folder, "block.inp"))


def at(*place):
    """The marker of a point, or in 3D of a line along z."""
    return lambda x: np.isclose(x[: len(place)].T, place).all(axis=1)
