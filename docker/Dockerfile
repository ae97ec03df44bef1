# From the repository's root: docker build -f docker/Dockerfile -t dolfinx_nonlocal .
ARG BASE_IMAGE=debian:trixie-slim
FROM ${BASE_IMAGE}

# FFCx compiles forms at run time, and Gmsh's wheel links against the graphics libraries.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH \
    PYTEST_ADDOPTS="-m 'not validation and not other_cells and not fracture'" \
    XDG_CACHE_HOME=/var/cache/nonlocal \
    NUMBA_CACHE_DIR=/var/cache/nonlocal/numba \
    MPLCONFIGDIR=/var/cache/nonlocal/matplotlib

COPY LICENSE README.md constraints.txt pyproject.toml /tmp/source/
COPY dolfinx_nonlocal /tmp/source/dolfinx_nonlocal
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /tmp/source/constraints.txt \
        "/tmp/source[binary,demos,test]" \
    && rm -r /tmp/source \
    && useradd --create-home researcher \
    && install -d -o researcher /app /app/output /var/cache/nonlocal

WORKDIR /app
COPY README.md CONTRIBUTING.md pyproject.toml ./
COPY demos demos
COPY docs docs
COPY tests tests
USER researcher

# Fills Numba's and FFCx's caches. They stay writable for `docker run --user`.
RUN pytest -q -p no:cacheprovider --basetemp=/tmp/pytest \
        tests/assembly/test_assembly.py tests/bonds/test_exact.py tests/validation/test_demos.py -m "not lengthy" \
    && rm -r /tmp/pytest \
    && chmod -R a+rwX /app/output /var/cache/nonlocal

CMD ["python", "demos/demo_poisson.py"]
