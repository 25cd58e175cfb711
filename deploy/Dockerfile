# Build from the repository's root: docker build -f deploy/Dockerfile -t gridtrim .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY schemas schemas
COPY engine engine
COPY service service
RUN python -m venv /opt/gridtrim \
    && /opt/gridtrim/bin/pip install --no-cache-dir --constraint constraints.txt \
        '.[cases,dnp3,iec104]'

FROM python:3.11-slim
RUN useradd --create-home --uid 10001 gridtrim && install -d -o gridtrim /data /var/lib/gridtrim
COPY --from=build /opt/gridtrim /opt/gridtrim
COPY deploy/healthcheck.py /opt/gridtrim/
# History and overrides go to /var/lib/gridtrim/GRID.
ENV PATH=/opt/gridtrim/bin:$PATH XDG_STATE_HOME=/var/lib
USER 10001
WORKDIR /data
# Compiled for the processor that builds the image. Another kind compiles again as it starts.
RUN python -c "from gridtrim.engine.warmup import compile_kernels; compile_kernels()"
VOLUME /var/lib/gridtrim
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s \
    CMD ["python", "/opt/gridtrim/healthcheck.py"]
ENTRYPOINT ["gridtrim"]
CMD ["--help"]
