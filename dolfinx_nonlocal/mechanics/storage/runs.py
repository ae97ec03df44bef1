"""Saves a problem's state with its bonds, and loads it into the same problem only."""

import math
import os

import numpy as np
from dolfinx import fem, la

from ...fracture import storage
from ...fracture.body import Body
from ...fracture.solid import Resolution, Solid
from ...runtime.entities import cell_values
from ...runtime.labels import common_keys, hashed, mixed
from ...runtime.parallel import anywhere
from ...search.cells import Geometry
from ..unknowns import Unknowns
from . import checkpoint
from .checkpoint import Arrays
from .routing import Table, Tables, joined, routed

# What a problem has if its file does not say.
_DEFAULTS = {"kind of problem": 1.0, "boundary": 0.0, "varying or softening law": 0.0}
_DEFAULTS |= {"expansion": 0.0, "obstacles": 0.0}
Records = dict[str, tuple[np.ndarray, np.ndarray]]  # Keys, and a row for each.


class Runs:
    """The files of one problem. All its methods are collective.

    Args:
        kind: "dynamic" or "quasi-static".
        mass: That of each owned dof, if it has one.

    Attributes:
        keys: A number for each owned node that follows from its place and its cells, or 0 if none.
        local_keys: Those of the ghosts too.
        cell_keys: One for each of the body's owned cells.
    """

    def __init__(self, solid: Solid, kind: str, unknowns: Unknowns, mass: np.ndarray | None = None):
        self._unknowns = unknowns
        self._solid = solid
        self._comm = solid.comm
        self._kind = kind
        self._mass = mass
        V = solid.V
        body = solid.body.term.body
        sums = la.vector(V.dofmap.index_map, dtype=np.int64)
        corners = _corner_keys(body)
        self.cell_keys = corners.sum(axis=1)
        shares = (corners >> np.uint64(9)).astype(np.int64)
        np.add.at(sums.array, V.dofmap.list[body.cells], shares)
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        self.local_keys = sums.array.copy()
        self.keys = self.local_keys[: V.dofmap.index_map.size_local]
        # Those of the unknowns that follow the dofs.
        self._other_keys = hashed(np.arange(unknowns.size - unknowns.dofs.stop)[::-1, None])
        if unknowns.is_heated:
            self._other_keys[: unknowns.strains.stop - unknowns.dofs.stop] = 0
            self._other_keys[body.cells] = self.cell_keys

    @property
    def unknown_keys(self) -> np.ndarray:
        """A key for each unknown."""
        bs = self._solid.V.dofmap.index_map_bs
        of_dofs = mixed(self.keys.astype(np.uint64)[:, None] + np.arange(bs, dtype=np.uint64))
        return np.append(of_dofs, self._other_keys)

    def _corners(self, body: Body) -> np.ndarray:
        """A key for each corner of each owned cell."""
        geometry = body.term.body
        keys = np.zeros((body.layout.cells.owned, geometry.cell.size), np.uint64)
        keys[geometry.cells] = _corner_keys(geometry)
        return keys

    def save(
        self, path: str | os.PathLike, body: Body, numbers: dict, nodal: Arrays, records: Records
    ) -> None:
        """Writes the bonds and a problem's own state. Numbers of work are each rank's own."""
        bs = self._solid.V.dofmap.index_map_bs
        is_used = self.keys != 0
        dofs = self._unknowns.dofs
        part = {name: vector[dofs].reshape(-1, bs)[is_used] for name, vector in nodal.items()}
        others = np.column_stack([vector[dofs.stop :] for vector in nodal.values()])
        for name, (keys, rows) in (records | {"others": (self._other_keys, others)}).items():
            part |= {f"records/{name}": rows, f"record keys/{name}": keys}
        part |= {"keys": self.keys[is_used]} | storage.exported(body, self._corners(body))
        shares = {name: value for name, value in numbers.items() if name.endswith("work")}
        shares["dissipated"] = body.dissipated
        numbers = numbers | {"age": min(body.age, 1e9)}
        state = numbers | {name: self._comm.allreduce(value) for name, value in shares.items()}
        header = {
            "state": {name: float(value) for name, value in state.items()},
            "vectors": list(nodal),
            "resolution": self._solid.resolution._asdict(),
            "problem": self._of_inputs() | self._of_bonds(body),
        }
        checkpoint.write(self._comm, path, header, body.layout.steps, part)

    def load(
        self, path: str | os.PathLike, wanted: Arrays
    ) -> tuple[dict[str, float], Arrays, Records]:
        """Sets the bonds and returns what `save` was given, or raises and changes nothing.

        Args:
            wanted: For some of the records, the keys that this rank needs. The others come whole.
        """
        solid = self._solid
        moduli = solid.read_moduli()
        header, steps = checkpoint.read_header(self._comm, path)
        saved = _DEFAULTS | header["problem"]
        _require_same(path, saved, self._of_inputs())
        body = solid.body_with(self._resolution(path, header, steps))
        if body is not solid.body:
            body.set_moduli(*moduli, is_linear=True)
        _require_same(path, saved, self._of_bonds(body))
        before = body.snapshot()
        try:
            nodal, records, predicted = self._read(path, header, body, wanted)
        except BaseException:
            body.restore(before)
            raise
        body.is_heated = self._unknowns.is_heated
        body.resume_from(nodal.get("grid/u", nodal["u"]), predicted, header["state"]["dissipated"])
        body.age = header["state"].get("age", math.inf)
        solid.adopt(body)
        is_first = self._comm.rank == 0
        state = header["state"].items()
        return (
            {name: x * is_first if name.endswith("work") else x for name, x in state},
            nodal,
            records,
        )

    def _resolution(self, path: str | os.PathLike, header: dict, steps: np.ndarray) -> Resolution:
        """The file's, which takes the place of today's defaults, but not of the user's choice."""
        if "resolution" in header:
            resolution = Resolution(**header["resolution"])
        else:
            problem = header["problem"]
            samples = 2 * int(np.abs(steps[:, 0]).min())
            inner = round(problem["horizon"] / (samples * problem["lattice spacing"]))
            resolution = Resolution(inner, samples, band=0.0)
        given = self._solid.given.settings.quadrature
        chosen = {name: getattr(given, name) for name in ("inner", "samples")}
        _require_same(
            path, resolution._asdict(), {k: x for k, x in chosen.items() if x is not None}
        )
        return resolution

    def _read(
        self,
        path: str | os.PathLike,
        header: dict,
        body: Body,
        wanted: Arrays,
    ) -> tuple[Arrays, Records, np.ndarray]:
        names = header.get("vectors", ["u", "velocity", "inertia"])
        corners = self._corners(body)
        parts = checkpoint.read_parts(self._comm, path, header)
        with checkpoint.reading(self._comm, path):
            held = joined(_tables(part, names) for part in parts)
        del parts
        wanted = {f"records/{name}": keys for name, keys in wanted.items()}
        wanted |= {"keys": self.keys, "records/others": self._other_keys}
        tables = routed(self._comm, held, wanted | storage.own_keys(body, corners))
        body.clear()
        with checkpoint.reading(self._comm, path):
            part = {name: table.keys for name, table in tables.items()}
            part |= {name: x for table in tables.values() for name, x in table.columns.items()}
            predicted = storage.load(body, corners, part)
            records = {
                name.removeprefix("records/"): (table.keys, table.columns[name])
                for name, table in tables.items()
                if name.startswith("records/")
            }
            vectors = {name: np.zeros(self._unknowns.size) for name in names}
            dofs = self._unknowns.dofs
            found, theirs = common_keys(self.keys, part["keys"])
            for name, vector in vectors.items():
                vector[dofs].reshape(-1, body.dim)[found] = part[name][theirs]
            if "others" in records:
                keys, rows = records.pop("others")
                own, theirs = common_keys(self._other_keys, keys)
                for vector, column in zip(vectors.values(), rows.T, strict=True):
                    vector[dofs.stop + own] = column[theirs]
        differences: dict[str, bool] = {
            "mesh": bool(len(found) < np.count_nonzero(self.keys)),
            "place of the cracks": body.parts.notches.is_bridged(),
        }
        for name, is_different in differences.items():
            if anywhere(self._comm, is_different):
                raise _foreign(path, [name])
        return vectors, records, predicted

    def _of_inputs(self) -> dict[str, float]:
        """Numbers that tell this problem from others, whatever its lattice."""
        solid = self._solid
        law = solid.law
        term = solid.given
        body = term.body
        moduli = solid.read_moduli()
        k = term.coefficients(body)
        is_tough = np.isin(body.cells, solid.unbreakable)
        # A weight for each cell that no symmetry of the mesh keeps.
        weights = 1 + (_corner_keys(body).sum(axis=1) % np.uint64(2**20)) / 2**20
        # That of format version 1, which depends on the sum of the coordinates alone.
        distances = (body.nodes[body.vertices[:, 0]] - body.lower).sum(axis=1)
        places = body.volumes * (1 + distances / (term.kernel.horizon * (1 + 1e-6)))
        own = {
            "coefficient": places @ k,
            "unbreakable cells": places @ is_tough,
            "place of the coefficient": weights @ k,
            "place of the unbreakable cells": weights @ is_tough,
            "zone": weights @ term.is_classical,
        }
        for name, value in law.parameters.items():
            is_cellwise = isinstance(value, fem.Function)
            own[name] = (weights * (cell_values(value, body.cells) if is_cellwise else value)).sum()
        if self._mass is not None:
            own["density"] = self._mass @ (1 + self.keys.repeat(solid.V.dofmap.index_map_bs) % 1000)
        is_plain = not any(isinstance(value, fem.Function) for value in law.parameters.values())
        letters = np.frombuffer(type(law).__name__.encode(), np.uint8)
        numbers = {
            "kind of problem": self._kind == "dynamic",
            "number of nodes": solid.V.dofmap.index_map.size_global,
            "mesh": self._comm.allreduce(int((self.keys % 2**24).sum())) % 2**24,
            "expansion": self._unknowns.is_heated,
            "obstacles": len(self._unknowns.obstacles),
            "obstacles' masses": sum(
                n * (o.mass or 0) for n, o in enumerate(self._unknowns.obstacles, 1)
            ),
            "horizon": term.kernel.horizon,
            "boundary": term.settings.boundary == "local",
            "modulus": moduli.bonds,
            "Poisson's ratio": moduli.volumetric / moduli.bonds,
            "law": hashed(letters[None])[0] % np.uint64(2**24),
            "varying or softening law": not (is_plain and (law.is_brittle or not solid.can_break)),
        }
        numbers |= law.signature() | {key: self._comm.allreduce(x) for key, x in own.items()}
        return {key: float(value) for key, value in numbers.items()}

    def _of_bonds(self, body: Body) -> dict[str, float]:
        """Numbers that tell this problem from others, and that depend on the lattice."""
        ball = body.ball
        notches = body.parts.notches
        own = {
            "number of bonds": sum(int(tile.bonds.sum()) for tile in body.elastic.tiles),
            "cracks": int(notches.crossed.sum()),
            "place of the cracks": notches.checksum,
        }
        numbers = {
            "lattice spacing": body.parts.lattice.spacing,
            "number of offsets": len(ball.offsets),
            "kernel": ball.weights @ ball.gamma,
        }
        moduli = self._solid.read_moduli()
        material = body.onsets.material._replace(
            coefficient=1.0, modulus=moduli.bonds, volumetric=moduli.volumetric, is_linear=True
        )
        if np.ndim(stretch := body.onsets.of(material)) == 0:
            numbers["critical stretch"] = min(float(stretch), 1e300)
        numbers |= {name: self._comm.allreduce(value) for name, value in own.items()}
        return {name: float(value) for name, value in numbers.items()}


def _tables(part: Arrays, vectors: list[str]) -> Tables:
    """A part's arrays, each with those that have the same keys."""
    keys = {"keys": (part["keys"], vectors)} | storage.keyed(part)
    for name in part:
        if name.startswith("records/"):
            keys[name] = part[name.replace("records/", "record keys/", 1)], [name]
    if any(len(part[name]) != len(own) for own, names in keys.values() for name in names):
        raise ValueError("its arrays differ in length")
    return {
        table: Table(own, {name: part[name] for name in names})
        for table, (own, names) in keys.items()
    }


def _corner_keys(geometry: Geometry) -> np.ndarray:
    x = geometry.nodes - geometry.lower
    corners = hashed(np.rint(x / geometry.extents.max() * 2**32).astype(np.int64))[
        geometry.vertices
    ]
    return mixed(corners + mixed(corners.sum(axis=1, keepdims=True)))


def _require_same(path: str | os.PathLike, saved: dict[str, float], own: dict[str, float]) -> None:
    names = [name for name in own if name in saved]
    if different := [n for n in names if not math.isclose(own[n], saved[n], rel_tol=1e-9)]:
        raise _foreign(path, different)


def _foreign(path: str | os.PathLike, names: list[str]) -> ValueError:
    return ValueError(
        f"'{path}' is from another problem, which differs in: {', '.join(names)}. Set the problem "
        "up as it was when the file was saved."
    )
