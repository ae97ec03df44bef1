"""A mesh with random groups that overlap, written in each format by a library or its manual."""

from mpi4py import MPI

import gmsh
import meshio
import netCDF4
import numpy as np
from dolfinx import mesh
from mesh_files import ABAQUS_SIDES, EXODUS_SIDES, KINDS

from dolfinx_nonlocal.domain.process import run_apart


def lines(rows, form, each=None):
    """Rows of numbers, or a list of them with so many on a line."""
    rows = rows if each is None else [rows[i : i + each] for i in range(0, len(rows), each)]
    return ["".join(form.format(item) for item in row) for row in rows]


class Grouped:
    """A box with two materials, and with sets of cells, of outer facets and of nodes.

    Nodes and elements have labels in a random order, with gaps.
    """

    def __init__(self, cell, seed):
        random = np.random.default_rng(seed)
        self.cell = cell
        self.dim = 2 if cell in ("triangle", "quadrilateral") else 3
        create = mesh.create_unit_square if self.dim == 2 else mesh.create_unit_cube
        box = create(MPI.COMM_SELF, *[4, 3, 2][: self.dim], mesh.CellType[cell])
        self.points = np.round(box.geometry.x * [4, 3, 2], 9)
        self.cells = np.array(box.geometry.dofmaps[0])
        if cell in ("quadrilateral", "hexahedron"):
            self.cells = self.cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**self.dim]]
        self.materials = 1 + (self.points[self.cells, 0].mean(axis=1) > 1)
        self.node = 1 + 3 * random.permutation(len(self.points))
        self.element = 1 + 2 * random.permutation(len(self.cells))
        sides = self._sides(ABAQUS_SIDES).reshape(len(self.cells) * len(ABAQUS_SIDES[cell]), -1)
        _, first, counts = np.unique(np.sort(sides), axis=0, return_index=True, return_counts=True)
        self.facets = sides[first[counts == 1]]

        def some(kind, items):
            counts = random.integers(1, len(items), 3)
            return {
                f"{kind}{n}": np.sort(random.permutation(len(items))[:c])
                for n, c in enumerate(counts)
            }

        self.cell_sets = some("C", self.cells)
        self.facet_sets = some("F", self.facets)
        self.node_sets = some("N", self.points) | {"ONE": np.array([5])}

    def _sides(self, table):
        return self.cells[:, [[int(digit) - 1 for digit in side] for side in table[self.cell]]]

    def _as_sides(self, facets, table):
        """The cell and the side of each."""
        is_same = (np.sort(self._sides(table))[:, :, None] == np.sort(self.facets[facets])).all(
            axis=3
        )
        return np.nonzero(is_same)[:2]

    def write(self, path):
        """Returns the nodes of each name's cells and facets, and its vertices."""
        names = getattr(self, f"_{path.suffix[1:]}")(path)
        expected = {}
        for name, cells in self.cell_sets.items():
            expected[name] = self.cells[cells], self.facets[:0], np.unique(self.cells[cells])
        for name, facets in self.facet_sets.items():
            expected[name] = self.cells[:0], self.facets[facets], np.unique(self.facets[facets])
        for name, nodes in self.node_sets.items():
            is_covered = np.isin(self.facets, nodes).all(axis=1) & (path.suffix != ".msh")
            expected[name] = self.cells[:0], self.facets[is_covered], nodes
        return {
            (names or {}).get(n, n): own for n, own in expected.items() if not names or n in names
        }

    def _inp(self, path):
        text = ["*Heading", "*Part, name=Box", "*Node"]
        text += [f"{n}, {x}, {y}, {z}" for n, (x, y, z) in zip(self.node, self.points, strict=True)]
        for number in (1, 2):
            own = self.materials == number
            text += [f"*Element, type={KINDS[self.cell][2]}, elset=M{number}"]
            text += lines(np.column_stack([self.element[own], self.node[self.cells[own]]]), "{}, ")
            text += [f"*Solid Section, elset=M{number}, material=Steel"]
        for name, cells in self.cell_sets.items():
            text += [f"*Elset, elset={name}", *lines(self.element[cells], "{}, ", 16)]
        text += ["*End Part", "*Assembly", "*Instance, name=B, part=Box", "*End Instance"]
        for name, nodes in self.node_sets.items():
            text += [f"*Nset, nset={name}, instance=B", *lines(self.node[nodes], "{}, ", 16)]
        for name, facets in self.facet_sets.items():
            pairs = zip(*self._as_sides(facets, ABAQUS_SIDES), strict=True)
            text += [
                f"*Surface, name={name}",
                *(f"B.{self.element[c]}, S{s + 1}" for c, s in pairs),
            ]
        path.write_text("\n".join([*text, "*End Assembly\n"]))

    def _exo(self, path):
        order = np.argsort(self.materials, kind="stable")
        arrays = {f"coord{'xyz'[a]}": self.points[:, a] for a in range(self.dim)}
        arrays |= {f"connect{n}": self.cells[self.materials == n] + 1 for n in (1, 2)}
        for kind, names in {"eb": ["", ""], "ns": self.node_sets, "ss": self.facet_sets}.items():
            arrays[f"{kind}_prop1"] = 1 + np.arange(len(names))  # So the numbers clash.
            arrays[f"{kind}_names"] = np.zeros((len(names), 33), "S1")
        arrays |= {f"node_ns{n}": own + 1 for n, own in enumerate(self.node_sets.values(), 1)}
        for n, facets in enumerate(self.facet_sets.values(), 1):
            cells, sides = self._as_sides(facets, EXODUS_SIDES)
            arrays |= {f"elem_ss{n}": np.argsort(order)[cells] + 1, f"side_ss{n}": sides + 1}
        with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_DATA") as file:
            for name, array in arrays.items():
                shape = [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(array.shape)]
                file.createVariable(name, array.dtype, shape)[...] = array
                file[name].elem_type = KINDS[self.cell][3]
        names = {name: f"nodelist_{n}" for n, name in enumerate(self.node_sets, 1)}
        return names | {name: f"surface_{n}" for n, name in enumerate(self.facet_sets, 1)}

    def _msh(self, path):
        """Each element is an entity of its own, so that groups can overlap."""
        gmsh.initialize(["gmsh", "-v", "1"], interruptible=False)
        model = gmsh.model
        vertices = np.arange(len(self.points))[:, None]
        facet = "Line" if self.dim == 2 else {3: "Triangle", 4: "Quadrangle"}[self.facets.shape[1]]
        for dim, name, rows, sets in [
            (0, "Point", vertices, self.node_sets),
            (self.dim - 1, facet, self.facets, self.facet_sets),
            (
                self.dim,
                self.cell.replace("lateral", "").replace("quadri", "quadrangle"),
                self.cells,
                self.cell_sets,
            ),
        ]:
            for tag, nodes in enumerate(rows, 1):
                model.addDiscreteEntity(dim, tag)
                if dim == 0:
                    model.mesh.addNodes(0, tag, self.node[nodes], self.points[nodes[0]])
                kind = model.mesh.getElementType(name, 1)
                model.mesh.addElementsByType(tag, kind, [], self.node[nodes])
            for number, (own, members) in enumerate(sets.items(), 1):
                model.addPhysicalGroup(dim, members + 1, number, own)
        gmsh.option.setNumber("Mesh.SaveAll", 1)
        gmsh.write(str(path))
        gmsh.finalize()

    def _med(self, path):
        def families(sets, count, first, sign):
            keys = sum(np.isin(range(count), own) << n for n, own in enumerate(sets.values()))
            names = {
                sign * (first + key): [name for n, name in enumerate(sets) if key >> n & 1]
                for key in set(keys.tolist()) - {0}
            }
            return sign * (first + keys) * (keys > 0), names

        nodes = families(self.node_sets, len(self.points), 0, 1)
        cells = families(self.cell_sets, len(self.cells), 0, -1)
        facets = families(self.facet_sets, len(self.facets), 100, -1)
        blocks = list(zip(KINDS[self.cell], [self.cells, self.facets], strict=False))
        data = {
            "point_data": {"point_tags": nodes[0]},
            "cell_data": {"cell_tags": [cells[0], facets[0]]},
        }
        whole = meshio.Mesh(self.points, blocks, **data)
        whole.point_tags = nodes[1]
        whole.cell_tags = cells[1] | facets[1]
        run_apart("meshio", meshio.write, path, whole)

    def _unv(self, path):
        kinds = {"triangle": 41, "quadrilateral": 44, "tetrahedron": 111, "hexahedron": 115}
        text = ["    -1", "  2411"]
        for label, x in zip(self.node, self.points, strict=True):
            text += lines([[label, 1, 1, 11]], "{:10}") + lines([x], "{:25.16E}")
        text += ["    -1", "    -1", "  2412"]
        for label, nodes in zip(self.element, self.node[self.cells], strict=True):
            text += lines([[label, kinds[self.cell], 2, 1, 7, len(nodes)], nodes], "{:10}")
        for label, nodes in enumerate(self.node[self.facets], 1000):
            head = [label, {2: 11, 3: 41, 4: 44}[len(nodes)], 2, 1, 7, len(nodes)]
            text += lines([head, *[[0, 1, 1]] * (self.dim == 2), nodes], "{:10}")
        text += ["    -1", "    -1", "  2467"]
        groups = [(name, 8, self.element[own]) for name, own in self.cell_sets.items()]
        groups += [(name, 8, own + 1000) for name, own in self.facet_sets.items()]
        groups += [(name, 7, self.node[own]) for name, own in self.node_sets.items()]
        for number, (name, kind, labels) in enumerate(groups, 1):
            text += [*lines([[number, 0, 0, 0, 0, 0, 0, len(labels)]], "{:10}"), name]
            text += lines([n for label in labels for n in (kind, label, 0, 0)], "{:10}", 8)
        path.write_text("\n".join([*text, "    -1\n"]))

    def _bdf(self, path):
        def card(keyword, *items):
            rows = lines(items, "{:<8}", 8)
            return [
                f"{head:<8}{row}" for head, row in zip([keyword, *"+" * 99], rows, strict=False)
            ]

        kinds = {"triangle": "CTRIA3", "quadrilateral": "CQUAD4", "tetrahedron": "CTETRA"}
        text = ["SOL 101", "CEND", "BEGIN BULK", "$ Nodes in the large and in the free format"]
        for label, (x, y, z) in zip(self.node, self.points, strict=True):
            large = [f"GRID*   {label:16}{'':16}{x:16.9E}{y:16.9E}", f"*       {z:16.9E}"]
            text += large if label % 2 else [f"GRID,{label},,{x}+0,{y},{z}"]
        for label, own, nodes in zip(
            self.element, self.materials, self.node[self.cells], strict=True
        ):
            text += card(
                kinds.get(self.cell, "CHEXA"), label, own, *nodes, *[30.0] * (self.dim == 2)
            )
        for number, cells in enumerate(self.cell_sets.values(), 1):
            text += card("SET3", number, "ELEM", *self.element[cells])
        for number, nodes in enumerate(self.node_sets.values(), 1):
            text += card("SPC1", number, 123, *self.node[nodes])
        path.write_text("\n".join([*text, "ENDDATA\n"]))
        names = {name: f"set_{n}" for n, name in enumerate(self.cell_sets, 1)}
        return names | {name: f"spc_{n}" for n, name in enumerate(self.node_sets, 1)}

    def _collapsed(self, tetrahedron):
        """The cells' labelled nodes, as quadrilaterals or hexahedra."""
        columns = {"triangle": [0, 1, 2, 2], "tetrahedron": tetrahedron}
        return self.node[self.cells[:, columns.get(self.cell, slice(None))]]

    def _k(self, path):
        kind = "SHELL" if self.dim == 2 else "SOLID"
        text = [
            "*KEYWORD",
            "$ A comment",
            "*PART",
            "M1",
            f"{1:10}",
            "*PART",
            "M2",
            "2,1,1",
            "*NODE",
        ]
        text += [
            f"{n:8}" + lines([x], "{:16.9e}")[0]
            for n, x in zip(self.node, self.points, strict=True)
        ]
        rows = np.column_stack([self.element, self.materials, self._collapsed([0, 1, 2, *[3] * 5])])
        text += [f"*ELEMENT_{kind}", *lines(rows, "{:8}")]
        for name, cells in self.cell_sets.items():
            text += [f"*SET_{kind}_TITLE", name, "1", *lines(self.element[cells], "{:10}", 8)]
        for name, nodes in self.node_sets.items():
            text += ["*SET_NODE_LIST_TITLE", name, "1", *lines(self.node[nodes], "{},", 8)]
        for name, facets in self.facet_sets.items():
            text += [
                "*SET_SEGMENT_TITLE",
                name,
                "1",
                *lines(self.node[self.facets[facets]], "{:10}"),
            ]
        path.write_text("\n".join([*text, "*END\n"]))

    def _cdb(self, path):
        text = ["/PREP7", f"ET,1,{182 if self.dim == 2 else 185}"]
        text += [f"NBLOCK,6,SOLID,{self.node.max()},{len(self.node)}", "(3i9,6e21.13e3)"]
        for label, x in zip(self.node, self.points, strict=True):
            numbers = "".join(f"{value:20.13E}".replace("E+", "E+0") for value in x)
            text += [f"{label:9}{0:9}{0:9}{numbers}"]
        text += [
            "N,R5.3,LOC,-1,",
            f"EBLOCK,19,SOLID,{self.element.max()},{len(self.cells)}",
            "(19i9)",
        ]
        rows = self._collapsed([0, 1, 2, 2, 3, 3, 3, 3])
        for label, own, nodes in zip(self.element, self.materials, rows, strict=True):
            text += lines([[own, 1, 1, 1, 0, 0, 0, 0, len(nodes), 0, label, *nodes]], "{:9}")
        text += ["       -1"]
        for kind, sets, labels in [
            ("ELEM", self.cell_sets, self.element),
            ("NODE", self.node_sets, self.node),
        ]:
            for name, own in sets.items():
                text += [
                    f"CMBLOCK,{name},{kind},{len(own)}",
                    "(8i10)",
                    *lines(np.sort(labels[own]), "{:10}", 8),
                ]
        path.write_text("\n".join([*text, "FINISH\n"]))
        return {name: name for name in self.cell_sets | self.node_sets}
