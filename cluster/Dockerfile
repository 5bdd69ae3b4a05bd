# From the repository's root: docker build --file cluster/Dockerfile --tag distrare:0.1.0 .
FROM python:3.11.7-slim-bookworm

# KubeRay's health checks may call wget. Debian keeps only the latest version of a package.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home distrare

# Numba's cache is kept by processor. Compiling for one baseline lets every node use it.
# For ARM, pass --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU} \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/home/distrare/numba \
    GRPC_ENABLE_FORK_SUPPORT=0 \
    RAY_USAGE_STATS_ENABLED=0

COPY README.md constraints.txt pyproject.toml /source/
COPY distrare /source/distrare
RUN pip install --no-cache-dir --constraint /source/constraints.txt /source

WORKDIR /app
COPY cluster/warm_kernels.py ./
COPY examples examples
USER 1000:1000
RUN python warm_kernels.py
