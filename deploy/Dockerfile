# Build from the project's root: docker build -f deploy/Dockerfile -t tiledmap .
FROM python:3.13-slim

# rasterio's wheel needs libexpat from the system.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 tiledmap \
    && install -d -o tiledmap /var/cache/numba /data

COPY pyproject.toml README.md /src/
COPY tiledmap /src/tiledmap
COPY deploy/warm_cache.py /src/
RUN pip install --no-cache-dir "/src[s3]"

USER 1000
WORKDIR /data
# Dask supplies the threads.
ENV NUMBA_CACHE_DIR=/var/cache/numba OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
RUN python /src/warm_cache.py

CMD ["tiledmap", "--help"]
