# Any Debian-like image whose python3 is 3.11 or newer, with the venv module.
ARG BASE_IMAGE=python:3.13-slim

# hadolint ignore=DL3006
FROM ${BASE_IMAGE} AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY examples examples
COPY migrations migrations
COPY client client
COPY engine engine
COPY app app
RUN python3 -m venv /opt/ibr \
    && /opt/ibr/bin/pip install --no-cache-dir --constraint constraints.txt ".[cluster]"

# hadolint ignore=DL3006
FROM ${BASE_IMAGE}
# Any user id may write /data: platforms such as OpenShift choose their own.
RUN useradd --uid 10001 --create-home ibr && install -d -m 0777 -o ibr -g 0 /data
COPY --from=build /opt/ibr /opt/ibr
ENV PATH="/opt/ibr/bin:${PATH}" \
    MPLCONFIGDIR=/tmp/matplotlib \
    IBR_DATABASE_URL=sqlite:////data/ibr.db
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python3", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/ready'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["ibr", "serve", "--host", "0.0.0.0"]
