FROM python:3.11-slim-bookworm AS base
# numba reuses a compiled kernel only on the CPU model that it was compiled for, so name one that
# every machine can run.
ENV PATH=/opt/allocator/venv/bin:$PATH \
    NUMBA_CACHE_DIR=/opt/allocator/kernels \
    NUMBA_CPU_NAME=generic

FROM base AS build
WORKDIR /build
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY allocator allocator
RUN python -m venv /opt/allocator/venv \
    && pip install --no-cache-dir -c constraints.txt ".[postgres]"
# Compile the installed package, not the source. The cache records each file's time, of which an
# image keeps whole seconds only.
WORKDIR /opt/allocator
RUN find venv/lib/python3*/site-packages/allocator -name '*.py' -exec touch -t 202001010000 {} + \
    && python -m compileall -q venv/lib/python3*/site-packages/allocator \
    && python -m allocator.stats.warming

FROM base
COPY --from=build /opt/allocator/venv /opt/allocator/venv
# numba ignores a cache that it cannot write to. 65534 is "nobody".
COPY --from=build --chown=65534:65534 /opt/allocator/kernels /opt/allocator/kernels
RUN install -d -o 65534 -g 65534 /data
USER 65534:65534
WORKDIR /data
VOLUME /data
ENV ALLOCATOR_LISTEN=0.0.0.0:50051 \
    ALLOCATOR_HTTP_LISTEN=0.0.0.0:8080 \
    ALLOCATOR_DATABASE=sqlite:////data/allocator.db \
    MPLCONFIGDIR=/tmp/matplotlib
EXPOSE 50051 8080
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s CMD ["allocator", "health"]
ENTRYPOINT ["allocator"]
CMD ["serve"]
