# One image for the scheduler, the workers and the driver. From the root of a clone:
#   docker build -f deploy/servers/Dockerfile -t dask-cpapr .
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /src/
COPY dask_cpapr /src/dask_cpapr
RUN pip install --no-cache-dir "/src[s3]"

RUN useradd --uid 1000 --no-create-home cpapr
USER 1000:1000
# Kernels are compiled where they run, for that CPU. Any user id can write to /tmp.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba PYTHONUNBUFFERED=1
WORKDIR /tmp
CMD ["dask-cpapr", "--help"]
