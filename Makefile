BIN := $(CURDIR)/.venv/bin
# BLAS threads would fight the MPI ranks for the cores.
# Tests start many processes, which share bytecode.
RUN := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= PATH="$(BIN):$$PATH"
READY := .venv/installed

.PHONY: .venv demo test test-ci validate sweep test-mpi test-oldest docs gallery lint reproduce benchmark

demo: $(READY)
	$(RUN) python demos/demo_poisson.py

.venv: $(READY)

$(READY): pyproject.toml constraints.txt
	PYTHON="$(PYTHON)" sh .ci/setup-venv
	touch $@

# pyproject.toml explains the markers.
IN_SERIAL := $(RUN) python -m pytest -q -n 2 --dist worksteal
UNDER_MPI := $(RUN) mpiexec -n 2 python -m pytest -q -p no:cacheprovider
QUICK := not validation and not other_cells

test: $(READY)
	$(IN_SERIAL) -m '$(QUICK) and not fracture'
	$(UNDER_MPI) -m '$(QUICK) and not fracture' --cases 1

# What CI runs after 'make test'.
test-ci: $(READY)
	$(IN_SERIAL) -m '(validation or other_cells or fracture) and not lengthy' --long-cases 1 --durations 10
	$(UNDER_MPI) -m 'two_ranks or fracture and $(QUICK)' --cases 1

validate: $(READY)
	$(IN_SERIAL) -m '(validation or other_cells or fracture) and not ranks'
	$(UNDER_MPI) -m 'not lengthy' --cases 1
	$(UNDER_MPI) tests/assembly/test_parallel.py tests/fourier/test_matrix_free.py
	$(RUN) python -m pytest -q -m ranks

# make sweep SEEDS='100 199' takes other seeds.
SEEDS := 0 19
sweep: $(READY)
	$(IN_SERIAL) tests/validation/test_*sweeps.py --tb=line --seeds $(SEEDS)

test-mpi: $(READY)
	$(UNDER_MPI)

docs: $(READY)
	$(RUN) python -m sphinx -q -W -c docs . build/docs

gallery: $(READY)
	$(RUN) python docs/images/draw_gallery.py
	$(RUN) python docs/images/draw_readme.py

# The oldest versions that pyproject.toml allows, in an environment of their own.
test-oldest: $(READY)
	$(BIN)/python -m venv .venv/oldest
	$(BIN)/python .ci/oldest-versions.py > .venv/oldest/constraints.txt
	.venv/oldest/bin/pip install -q -c .venv/oldest/constraints.txt -e '.[binary,test]'
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=.venv/oldest/numba .venv/oldest/bin/pytest -q -n 2 \
		-m 'not serial and $(QUICK)' -W ignore::DeprecationWarning

lint: $(READY)
	$(RUN) python -m ruff check
	$(RUN) python -m ruff format --check
	$(RUN) python -m mypy

reproduce: $(READY)
	$(RUN) python demos/demo_paper.py

# make benchmark NLFEM=/path/to/python adds nlfem, from an interpreter that can import it,
# LAMMPS=/path/to/lmp adds LAMMPS, and OTHER=/path/to/python another version of this package.
benchmark: $(READY)
	$(RUN) python benchmarks/solving.py
	$(RUN) python benchmarks/assembly.py
	$(RUN) python benchmarks/integrands.py
	$(RUN) python benchmarks/kernels.py
	$(RUN) python benchmarks/periodic.py
	$(RUN) python benchmarks/scaling.py
	$(RUN) python benchmarks/features.py
	$(RUN) python benchmarks/decks.py
	$(RUN) python benchmarks/beams.py
	$(RUN) python benchmarks/failure_loads.py
	$(RUN) python benchmarks/fracture.py $(if $(LAMMPS),--lammps "$(LAMMPS)")
	$(if $(OTHER),$(RUN) python benchmarks/compare.py "$(OTHER)")
	$(if $(NLFEM),$(RUN) python benchmarks/peers.py "$(NLFEM)")
