# # The paper's numerical results
#
# Repeats Section 6 of Pasetto, Shen, D'Elia, Tian, Trask and Kamensky, "Efficient
# optimization-based quadrature for variational discretization of nonlocal problems"
# (arXiv:2201.12391), and extends it to triangles and to 3D.
#
# Each study solves $-2 \int \gamma(y - x) \, [u(y) - u(x)] \, dy = -\Delta u_0$ on the unit box
# with $u = u_0$ on the collar, and measures $u - u_0$ as $h$ and $\delta = m h$ shrink together.
# Here $u_0$ is $\prod_i \sin 2 \pi x_i$, or $x$ for the patch test.

# +
import argparse
import csv
import itertools
import math
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import dolfinx_nonlocal as nl

COMM = MPI.COMM_WORLD
KERNELS = {"constant": nl.ConstantKernel, "rational": nl.RationalKernel}
# Dimension, outer and inner. The paper has 40 and 10 points in 1D, and 4 × 4 and 8 × 8 in 2D.
CELLS = {
    "interval": (1, 79, 5),
    "quadrilateral": (2, 7, 4),
    "triangle": (2, 8, 4),
    "tetrahedron": (3, 2, 4),
    "hexahedron": (3, 3, 4),
}


def jitter(domain: nl.Domain, n: int) -> None:
    """Moves each node within Ω by up to h/4 along each axis, alike on any ranks."""
    x = domain.mesh.geometry.x[:, :2]
    shifts = np.random.default_rng(n).uniform(-0.25, 0.25, (n + 1, n + 1, 2)) / n
    is_inside = (np.abs(x - 0.5) < 0.4999).all(axis=1)
    x[is_inside] += shifts[*np.rint(n * x[is_inside]).astype(int).T]


@dataclass(frozen=True)
class Case:
    """One curve of a plot."""

    kernel: str
    cell: str = "interval"
    solution: str = "sine"
    m: int = 2
    extension: float = 1
    norm: float = 2
    perturbation: float = 0
    rule: str = "paper"

    def solve(self, n: int, seed: int = 0) -> tuple[fem.Function, ufl.core.expr.Expr, nl.Domain]:
        (dim, outer, inner), horizon = CELLS[self.cell], self.m / n
        corners, cell = [[0] * dim, [1] * dim], CellType[self.cell]
        domain = nl.create_box(
            COMM, corners, n, horizon, cell, perturbation=self.perturbation, seed=seed
        )
        if self.solution == "cubic":
            jitter(domain, n)
        V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        x = ufl.SpatialCoordinate(domain.mesh)
        if self.solution == "sine":
            exact = math.prod(ufl.sin(2 * ufl.pi * xi) for xi in x)
            source = 4 * ufl.pi**2 * dim * exact
        elif self.solution == "cubic":  # The model has no error for it, so the rule's shows.
            exact, source = x[0] ** 3 + x[0] * x[1] ** 2, -8 * x[0]
        else:
            exact, source = x[0], fem.Constant(domain.mesh, 0.0)
        quadrature = {
            "paper": nl.Quadrature(outer, inner, "minimum-norm", self.extension),
            "default": None,
            "exact": nl.Quadrature("exact"),
        }[self.rule]
        a = nl.diffusion(V, KERNELS[self.kernel](horizon, norm=self.norm), quadrature=quadrature)
        L = source * ufl.TestFunction(V) * domain.dx
        bcs = [nl.volume_constraint(exact, V, domain)]
        options = {"ksp_type": "preonly", "pc_type": "lu"} if dim == 1 else None
        return nl.LinearProblem(a, L, bcs=bcs, petsc_options=options).solve(), exact, domain

    def errors(self, n: int, seeds: int) -> dict[str, float]:
        """The errors; on random meshes, their root mean square over several."""
        solutions = [self.solve(n, seed) for seed in range(seeds)]
        return {
            norm: math.sqrt(
                np.mean([nl.error_norm(*solution, norm) ** 2 for solution in solutions])
            )
            for norm in ("L2", "H1")
        }


@dataclass(frozen=True)
class Study:
    """Errors on a sequence of meshes, for both kernels and each combination of `varied`."""

    title: str
    sizes: list[int]
    coarse_sizes: list[int]
    rates: dict[str, float]  # The claimed rate in each norm. With none, the error is round-off.
    fixed: dict = field(default_factory=dict)
    varied: dict[str, list] = field(default_factory=dict)
    seeds: int = 1

    def cases(self) -> dict[str, Case]:
        cases = {}
        for kernel, *values in itertools.product(KERNELS, *self.varied.values()):
            chosen = dict(zip(self.varied, values, strict=True))
            label = ", ".join([kernel, *(f"{name} = {value}" for name, value in chosen.items())])
            cases[label] = Case(kernel, **self.fixed, **chosen)
        return cases


# -

# ## The studies and their claims

# +
SIZES_1D, SIZES_2D = ([25, 50, 100, 200, 400], [50, 100]), ([8, 16, 32, 64, 128], [48, 64])
OPTIMAL, PERTURBED = {"L2": 2, "H1": 1}, {"perturbation": 0.1}
QUADRILATERALS, BALLS = {"cell": "quadrilateral"}, {"norm": [2, math.inf]}
STUDIES = {
    "1d-no-extension": Study(
        "1D uniform, t_e = 0", SIZES_1D[0], [100, 200], {"L2": 1}, {"extension": 0}
    ),
    "1d-uniform": Study("1D uniform, t_e = δ", *SIZES_1D, OPTIMAL, varied={"m": [1, 2, 3]}),
    "1d-patch": Study("1D uniform, linear solution", [100], [100], {}, {"solution": "linear"}),
    "1d-perturbed": Study("1D perturbed", *SIZES_1D, OPTIMAL, PERTURBED, {"m": [2, 3]}),
    "1d-perturbed-linear": Study(
        "1D perturbed, linear solution",
        [25, 50, 100, 200, 400, 800],
        [50, 400],
        {"L2": 1, "H1": 0},
        {"solution": "linear", **PERTURBED},
        {"m": [2, 3]},
        seeds=8,
    ),
    "2d-uniform": Study("2D uniform quadrilaterals", *SIZES_2D, OPTIMAL, QUADRILATERALS, BALLS),
    "2d-perturbed": Study(
        "2D perturbed quadrilaterals", *SIZES_2D, OPTIMAL, QUADRILATERALS | PERTURBED, BALLS
    ),
    "2d-triangles": Study(
        "2D triangles (beyond the paper)",
        *SIZES_2D,
        OPTIMAL,
        {"cell": "triangle"},
        {"perturbation": [0, 0.1]},
    ),
    "3d": Study(
        "3D (beyond the paper)",
        [8, 16, 24, 32],
        [12, 16],
        OPTIMAL,
        {"m": 1},
        {"cell": ["tetrahedron", "hexahedron"]},
    ),
}


def report(text: str) -> None:
    if COMM.rank == 0:
        print(text, flush=True)


def write_csv(path: Path, rows: list[dict]) -> None:
    if COMM.rank == 0:
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)


def pointwise(output: Path) -> list[tuple]:
    """The paper's first figure: without the extension, the error gathers at the boundary."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    rows, verdicts = [], []
    for extension, label, claim in ((0, "t_e = 0", "boundary"), (1, "t_e = δ", "interior")):
        x, u = plotting.line(Case("rational", extension=extension).solve(100)[0])
        error = np.abs(u - np.sin(2 * np.pi * x))
        left.plot(x, u, label=label)
        right.plot(x, error, label=label)
        rows += [
            {"extension": extension, "x": a, "u": b, "error": c}
            for a, b, c in zip(x, u, error, strict=True)
        ]
        peak = "boundary" if abs(x[error.argmax()] - 0.5) > 0.4 else "interior"
        verdicts.append((f"rational, {label}", "largest error", peak, claim, peak == claim))
    left.plot(x, np.sin(2 * np.pi * x), "k:", label="local")
    left.set(xlabel="x", ylabel="u")
    right.set(xlabel="x", ylabel="|u - u_0|")
    left.legend()
    figure.suptitle("1D uniform, rational kernel, h = 0.01, m = 2")
    write_csv(output / "1d-pointwise.csv", rows)
    plotting.save(figure, output / "1d-pointwise.png")
    return verdicts


def run(name: str, coarse: bool, output: Path) -> list[tuple]:
    """Runs a study, writes its files, and returns (case, measure, observed, claim, holds)."""
    study = STUDIES[name]
    sizes = study.coarse_sizes if coarse else study.sizes
    h, rows, verdicts, curves = 1 / np.array(sizes), [], [], {}
    for label, case in study.cases().items():
        report(f"  {label}")
        curves[label] = errors = [case.errors(n, study.seeds) for n in sizes]
        rows += [asdict(case) | {"n": n} | error for n, error in zip(sizes, errors, strict=True)]
        if not study.rates:
            worst = max(error["L2"] for error in errors)
            verdicts.append((label, "L2 error", f"{worst:.1e}", "< 1e-12", worst < 1e-12))
        for norm, claim in study.rates.items():
            # A least-squares slope, past the two coarsest meshes of a full study.
            tail = slice(0 if coarse else 2, None)
            rate = np.polyfit(np.log(h[tail]), np.log([e[norm] for e in errors[tail]]), 1)[0]
            holds = abs(rate - claim) <= (0.25 if case.perturbation else 0.15)
            verdicts.append((label, f"{norm} rate", f"{rate:.2f}", claim, holds))
    write_csv(output / f"{name}.csv", rows)

    if study.rates:
        figure, axes = plt.subplots(
            1,
            len(study.rates),
            figsize=(5 * len(study.rates), 4),
            layout="constrained",
            squeeze=False,
        )
        for axis, (norm, claim) in zip(axes[0], study.rates.items(), strict=True):
            for label, errors in curves.items():
                style = "o-" if label.startswith("constant") else "s--"
                axis.loglog(h, [e[norm] for e in errors], style, markersize=4, label=label)
            lowest = min(errors[-1][norm] for errors in curves.values())
            axis.loglog(h, 0.6 * lowest * (h / h[-1]) ** claim, "k:", label=f"slope {claim}")
            axis.set(xlabel="h", ylabel=f"{norm} error")
            axis.set_xticks(h, [f"1/{n}" for n in sizes])
            axis.set_xticks([], minor=True)
            axis.legend(fontsize=8)
        figure.suptitle(study.title)
        plotting.save(figure, output / f"{name}.png")
    return verdicts


def corrected(coarse: bool, output: Path) -> list[tuple]:
    """Beyond the paper: on an uneven mesh its rule ends at first order, unlike the default."""
    sizes = [16, 32] if coarse else [16, 32, 64, 128, 256, 512]
    h, errors = 1 / np.array(sizes), {}
    figure, axis = plt.subplots(figsize=(5.5, 4), layout="constrained")
    styles = {"paper": "s--", "exact": "k-", "default": "o"}
    labels = {
        "paper": "the paper's rule",
        "exact": "the exact outer rule",
        "default": "the default",
    }
    for rule, style in styles.items():
        report(f"  {rule}")
        case = Case("constant", "triangle", "cubic", rule=rule)
        errors[rule] = np.array([nl.error_norm(*case.solve(n)) for n in sizes])
        axis.loglog(h, errors[rule], style, markersize=5, label=labels[rule])
    axis.loglog(h, 0.4 * errors["exact"][-1] * (h / h[-1]) ** 2, "k:", label="slope 2")
    axis.set(xlabel="h", ylabel="L2 error", title="A cubic solution on perturbed triangles, δ = 2h")
    axis.set_xticks(h, [f"1/{n}" for n in sizes])
    axis.set_xticks([], minor=True)
    axis.legend()
    rows = [{"n": n} | {rule: errors[rule][i] for rule in errors} for i, n in enumerate(sizes)]
    write_csv(output / "2d-corrected.csv", rows)
    plotting.save(figure, output / "2d-corrected.png")
    rate = np.polyfit(np.log(h[-4:]), np.log(errors["default"][-4:]), 1)[0]
    gap = np.abs(errors["default"] / errors["exact"] - 1).max()
    return [
        ("the default rule", "L2 rate", f"{rate:.2f}", 2, abs(rate - 2) <= 0.25),
        ("the default rule", "÷ exact - 1", f"{gap:.2f}", "< 0.25", gap < 0.25),
    ]


def main() -> int:
    names = ["1d-pointwise", *STUDIES, "2d-corrected"]
    parser = argparse.ArgumentParser(description="Reproduces the paper; fails if a claim does.")
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--coarse", action="store_true", help="use two small meshes a study")
    parser.add_argument("--output", type=Path, default=Path("output/paper"), help="where to write")
    args = parser.parse_args()
    if unknown := set(args.studies) - set(names):
        parser.error(f"unknown study {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    args.output.mkdir(parents=True, exist_ok=True)

    chosen, table = args.studies or names, []
    for index, name in enumerate(chosen, 1):
        report(f"[{index}/{len(chosen)}] {name}")
        if name in STUDIES:
            verdicts = run(name, args.coarse, args.output)
        elif name == "1d-pointwise":
            verdicts = pointwise(args.output)
        else:
            verdicts = corrected(args.coarse, args.output)
        table += [(name, *verdict) for verdict in COMM.bcast(verdicts)]

    layout = "{:20} {:30} {:14} {:>9} {:>9}  {}"
    report("\n" + layout.format("Study", "Case", "Measure", "Observed", "Claim", ""))
    for *columns, holds in table:
        report(layout.format(*columns, "ok" if holds else "FAILED"))
    keys = ("study", "case", "measure", "observed", "claim", "holds")
    write_csv(args.output / "claims.csv", [dict(zip(keys, row, strict=True)) for row in table])
    held = sum(row[-1] for row in table)
    report(f"\n{held} of {len(table)} claims hold.")
    return int(held < len(table))


if __name__ == "__main__":
    sys.exit(main())
# -
