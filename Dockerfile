ARG PYTHON=python:3.11.13-slim-bookworm

FROM ${PYTHON} AS build
WORKDIR /src
COPY constraints.txt pyproject.toml README.md ./
COPY service service
COPY plant_emulator plant_emulator
# As a variable, the pins also reach the build back end. The image has no compiler, so wheels only.
RUN python -m venv /opt/deadtime \
    && PIP_CONSTRAINT=/src/constraints.txt /opt/deadtime/bin/pip install --no-cache-dir --only-binary :all: .

FROM ${PYTHON}
RUN groupadd --gid 10001 deadtime \
    && useradd --uid 10001 --gid 10001 --groups dialout --no-log-init deadtime \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/deadtime
COPY --from=build /opt/deadtime /opt/deadtime
ENV PATH=/opt/deadtime/bin:${PATH} \
    PYTHONUNBUFFERED=1 \
    OPENBLAS_NUM_THREADS=1 \
    MPLCONFIGDIR=/tmp/matplotlib \
    DEADTIME_HEALTH_URL=http://127.0.0.1:9760/healthz
USER 10001:10001
WORKDIR /var/lib/deadtime
VOLUME /var/lib/deadtime
EXPOSE 9760
# It asks its own container and sends no secret, so it skips proxies and the certificate's name.
HEALTHCHECK --interval=15s --timeout=5s --start-period=5m --retries=3 \
    CMD ["python", "-c", "import httpx, os; httpx.get(os.environ['DEADTIME_HEALTH_URL'], verify=False, trust_env=False, timeout=4).raise_for_status()"]
ENTRYPOINT ["deadtime"]
CMD ["run", "/etc/deadtime/deadtime.toml"]
