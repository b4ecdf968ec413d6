# From the repository's root: docker build -f deploy/Dockerfile -t streamid .
# --build-arg EXTRAS=[sim] adds the simulator.
FROM python:3.11-slim AS build
ARG EXTRAS=""
WORKDIR /source
COPY pyproject.toml README.md ./
COPY streamid streamid
COPY simulator simulator
RUN python -m venv /opt/streamid && /opt/streamid/bin/pip install --no-cache-dir ".${EXTRAS}"

FROM python:3.11-slim
COPY --from=build /opt/streamid /opt/streamid
ENV PATH=/opt/streamid/bin:$PATH
USER 10001:10001
WORKDIR /tmp
EXPOSE 9464
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz', timeout=5)"]
ENTRYPOINT ["streamid"]
CMD ["run", "--config", "/etc/streamid/streamid.toml"]
