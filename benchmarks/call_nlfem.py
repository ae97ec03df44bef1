"""Assembles one matrix with nlfem. peers.py runs this in the interpreter that has nlfem."""

import sys
import time

import nlfem
import numpy as np
from scipy import sparse


def main(request: str, reply: str) -> None:
    data = np.load(request)
    dim = data["points"].shape[1]
    mesh = nlfem.meshFromArrays(data["cells"], data["labels"], data["points"])
    kernel = {
        "function": "constant" if dim == 2 else "constant3D",
        "horizon": float(data["horizon"]),
        "outputdim": 1,
    }
    rules = {
        side: {"points": data[f"{side}_points"], "weights": data[f"{side}_weights"]}
        for side in ("outer", "inner")
    }
    method = "exactBall" if dim == 2 else "baryCenter"
    settings = {"ansatz": "CG", "approxBalls": {"method": method}, "quadrature": rules}
    start = time.perf_counter()
    A = nlfem.stiffnessMatrix(mesh, kernel, settings)
    print(time.perf_counter() - start)
    sparse.save_npz(reply, sparse.csr_matrix(A), compressed=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
