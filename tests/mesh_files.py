"""One tagged bar, written in each format by that format's library, or from its manual."""

from mpi4py import MPI

import meshio
import netCDF4
import numpy as np
from dolfinx import io, mesh
from dolfinx.mesh import CellType

NAMES = {"steel": 1, "rubber": 2, "wall": 3, "load": 4}
SUFFIXES = [".msh", ".xdmf", ".inp", ".exo", ".vtk", ".vtu"]
# meshio's names for the cell and its facet, Abaqus' and Exodus' for the cell.
KINDS = {
    "triangle": ("triangle", "line", "CPE3", "TRI3"),
    "quadrilateral": ("quad", "line", "CPS4R", "QUAD4"),
    "tetrahedron": ("tetra", "triangle", "C3D4", "TETRA"),
    "hexahedron": ("hexahedron", "quad", "C3D8R", "HEX8"),
}
# The nodes of each side, counted from 1 as in the manuals.
ABAQUS_SIDES = {
    "triangle": ["12", "23", "31"],
    "quadrilateral": ["12", "23", "34", "41"],
    "tetrahedron": ["123", "142", "243", "341"],
    "hexahedron": ["1234", "5876", "1562", "2673", "3784", "4851"],
}
EXODUS_SIDES = ABAQUS_SIDES | {
    "tetrahedron": ["124", "234", "143", "132"],
    "hexahedron": ["1265", "2376", "3487", "1584", "1432", "5678"],
}


class Bar:
    """Steel up to x = 1 and rubber up to x = 3, with a wall at x = 0 and a load at y = 1."""

    def __init__(self, cell):
        self.cell, self.dim = cell, 2 if cell in ("triangle", "quadrilateral") else 3
        create = mesh.create_rectangle if self.dim == 2 else mesh.create_box
        corners = [np.zeros(self.dim), np.array([3, 1, 1.0])[: self.dim]]
        self.mesh = create(MPI.COMM_SELF, corners, [6, 3, 2][: self.dim], CellType[cell])
        self.points, self.cells = self.mesh.geometry.x, self.mesh.geometry.dofmaps[0]
        if cell in ("quadrilateral", "hexahedron"):
            self.cells = self.cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**self.dim]]
        self.tags = 1 + (self.points[self.cells, 0].mean(axis=1) > 1)
        self.planes = {3: lambda x: x[0] < 1e-9, 4: lambda x: x[1] > 1 - 1e-9}

    def sides(self, number, table):
        """The side's index, its cells and its nodes, for each side that lies in a plane."""
        for index, side in enumerate(table[self.cell]):
            nodes = self.cells[:, [int(digit) - 1 for digit in side]]
            (cells,) = np.nonzero(self.planes[number](self.points[nodes].T).all(axis=0))
            yield index, cells, nodes[cells]

    def write(self, path, **options):
        writers = {".xdmf": self._xdmf, ".inp": self._abaqus, ".exo": self._exodus}
        writers.get(path.suffix, self._meshio)(path, **options)
        return path

    def _meshio(self, path, **options):
        facets = [np.vstack([s[2] for s in self.sides(n, ABAQUS_SIDES)]) for n in self.planes]
        tags = [self.tags, np.repeat(list(self.planes), [len(own) for own in facets])]
        blocks = list(zip(KINDS[self.cell], [self.cells, np.vstack(facets)], strict=False))
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        names = {name: np.array([n, self.dim - (n > 2)]) for name, n in NAMES.items()}
        whole = meshio.Mesh(self.points, blocks, cell_data=data, field_data=names)
        whole.write(path, "gmsh22" if path.suffix == ".msh" else None, **options)

    def _xdmf(self, path, encoding="HDF5"):
        facets = {
            n: mesh.locate_entities(self.mesh, self.dim - 1, f) for n, f in self.planes.items()
        }
        indices = np.concatenate(list(facets.values()))
        values = np.repeat(list(facets), [len(own) for own in facets.values()])
        cells, order = np.arange(len(self.tags)), np.argsort(indices)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        with io.XDMFFile(MPI.COMM_SELF, path, "w", io.XDMFFile.Encoding[encoding]) as file:
            file.write_mesh(self.mesh)
            for dim, *pairs in [
                (self.dim, cells, self.tags),
                (self.dim - 1, indices[order], values[order]),
            ]:
                tags = mesh.meshtags(self.mesh, dim, *np.array(pairs, np.int32))
                tags.name = f"tags {dim}"
                file.write_meshtags(tags, self.mesh.geometry)
            for name, number in NAMES.items():
                file.write_information(name, str(number))

    def _abaqus(self, path):
        def rows(array):
            return [", ".join(map(str, row)) for row in array]

        lines = ["*Heading", "** A comment", "*Node"]
        lines += rows([10 * i + 10, *x[: self.dim]] for i, x in enumerate(self.points.tolist()))
        for name in ("steel", "rubber"):
            lines += [f"*Element, type={KINDS[self.cell][2]}, elset={name}"]
            (own,) = np.nonzero(self.tags == NAMES[name])
            lines += rows(np.column_stack([own + 1, 10 * self.cells[own] + 10]))
        lines += ["*NSET, NSET=wall", *rows(10 * np.argwhere(self.planes[3](self.points.T)) + 10)]
        lines += ["*Surface, type=ELEMENT, name=load"]
        lines += [
            f"{c + 1}, S{i + 1}" for i, cells, _ in self.sides(4, ABAQUS_SIDES) for c in cells
        ]
        path.write_text("\n".join(lines) + "\n")

    def _exodus(self, path, format="NETCDF3_64BIT_OFFSET"):
        order, load = np.argsort(self.tags, kind="stable"), list(self.sides(4, EXODUS_SIDES))
        arrays = {f"coord{'xyz'[a]}": self.points[:, a] for a in range(self.dim)}
        arrays |= {"eb_prop1": [1, 2], "ns_prop1": [3], "ss_prop1": [4]}
        for kind, names in {"eb": ["steel", "rubber"], "ns": ["wall"], "ss": ["load"]}.items():
            arrays[f"{kind}_names"] = np.array(names, "S33").view("S1").reshape(-1, 33)
        arrays |= {f"connect{n}": self.cells[self.tags == n] + 1 for n in (1, 2)}
        arrays["node_ns1"] = np.flatnonzero(self.planes[3](self.points.T)) + 1
        arrays["elem_ss1"] = np.argsort(order)[np.concatenate([s[1] for s in load])] + 1
        arrays["side_ss1"] = np.repeat([s[0] + 1 for s in load], [len(s[1]) for s in load])
        with netCDF4.Dataset(path, "w", format=format) as file:
            for name, array in arrays.items():
                array = np.asarray(array)
                shape = [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(array.shape)]
                variable = file.createVariable(
                    name, "i4" if array.dtype.kind == "i" else array.dtype, shape
                )
                variable[...] = array
                if name.startswith("connect"):
                    variable.elem_type = KINDS[self.cell][3]
