# From the top of the repository: docker build -f docker/Dockerfile -t rpstream .
# The base may be any Debian 12 or later: --build-arg BASE=localhost/debian
# For a smaller image, name fewer extras: --build-arg EXTRAS=gracedb
ARG BASE=debian:bookworm-slim

FROM $BASE AS runtime
RUN apt-get update && apt-get install -y --no-install-recommends python3 && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv python3-dev gcc ca-certificates
COPY pyproject.toml README.md LICENSE /source/
COPY rpstream /source/rpstream
ARG EXTRAS=arrakis,dask,gracedb,skymap
RUN python3 -m venv /opt/rpstream && /opt/rpstream/bin/pip install --no-cache-dir "/source${EXTRAS:+[$EXTRAS]}"

FROM runtime
COPY --from=build /opt/rpstream /opt/rpstream
COPY docker/pipeline.toml docker/cluster.toml /etc/rpstream/
RUN useradd --create-home --uid 10001 rpstream && install -d -o rpstream /data
ENV PATH=/opt/rpstream/bin:$PATH
USER rpstream
WORKDIR /data
# Healthy means searching, with no alarm. The first PSD takes about half a minute.
HEALTHCHECK --interval=10s --start-period=120s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9555); c.request('GET', '/health'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["rpstream"]
CMD ["run", "/etc/rpstream/pipeline.toml"]
