# Build from the repository's root: docker build -f deploy/Dockerfile -t ogam:0.4.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY LICENSE README.md pyproject.toml requirements.lock ./
COPY ogam ogam
COPY ogam_core ogam_core
COPY pipeline pipeline
RUN python -m venv /opt/ogam \
    && /opt/ogam/bin/pip install --no-cache-dir --constraint requirements.lock ".[avro,delta,s3,serve]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp ogam \
    && install --directory --owner ogam --group ogam /data
COPY --from=build /opt/ogam /opt/ogam
COPY deploy/demo_producer.py /opt/demo/
# /tmp is the one place besides the store that is written to, so the root file system can be read-only.
ENV PATH=/opt/ogam/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /tmp
CMD ["ogam", "--help"]
