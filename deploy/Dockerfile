# Build from the project's root: docker build -f deploy/Dockerfile -t tiledmap .
ARG BASE=python:3.13-slim

# PyMaxflow has no wheel for some platforms, such as ARM Linux, and pip then compiles its C++.
# The compiler stays in this stage, out of the final image.
FROM ${BASE} AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md /src/
COPY tiledmap /src/tiledmap
RUN python -m venv /opt/tiledmap && /opt/tiledmap/bin/pip install --no-cache-dir "/src[s3]"

FROM ${BASE}
# rasterio's wheel needs libexpat from the system, and a compiled PyMaxflow needs libstdc++.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 libstdc++6 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 tiledmap \
    && install -d -o tiledmap /var/cache/numba /data
COPY --from=build /opt/tiledmap /opt/tiledmap
COPY deploy/warm_cache.py /src/

USER 1000
WORKDIR /data
ENV PATH=/opt/tiledmap/bin:$PATH NUMBA_CACHE_DIR=/var/cache/numba
# Dask supplies the threads.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# numba reads only a cache that it can also write, and a container may run under any uid.
RUN python /src/warm_cache.py && chmod -R a+rwX "$NUMBA_CACHE_DIR"

CMD ["tiledmap", "--help"]
