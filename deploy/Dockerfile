# Debian's release settles PostgreSQL's major version, which the data in the volume needs.
FROM debian:bookworm-slim

RUN mkdir -p /etc/postgresql-common/createcluster.d \
    && echo "create_main_cluster = false" > /etc/postgresql-common/createcluster.d/none.conf \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates postgresql-15 python3-venv \
    && rm -rf /var/lib/apt/lists/*

RUN --mount=target=/source \
    python3 -m venv /opt/fairamp \
    && /opt/fairamp/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

RUN useradd --system --uid 900 --home-dir /var/lib/fairamp fairamp && install -d -o fairamp -m 700 /var/lib/fairamp

USER fairamp
ENV PATH=/opt/fairamp/bin:$PATH CSMS_DATA_DIR=/var/lib/fairamp CSMS_HOST=0.0.0.0
VOLUME /var/lib/fairamp
EXPOSE 8080 9000
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request as web; web.urlopen('http://127.0.0.1:8080/readyz', timeout=5)"]
CMD ["csms", "serve"]
