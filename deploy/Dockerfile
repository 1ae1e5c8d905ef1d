# Build from the repository's root: docker build -f deploy/Dockerfile -t sleepward .
FROM python:3.11.14-slim-bookworm AS build
WORKDIR /source
COPY requirements/runtime.txt requirements/
RUN python -m venv /opt/sleepward \
    && /opt/sleepward/bin/pip install --no-cache-dir --only-binary :all: -r requirements/runtime.txt
COPY . .
RUN /opt/sleepward/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11.14-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp sleepward \
    && install -d -o sleepward -g sleepward -m 700 /data
COPY --from=build /opt/sleepward /opt/sleepward
ENV PATH=/opt/sleepward/bin:$PATH \
    SLEEPWARD_DATA=/data \
    SLEEPWARD_HTTP=0.0.0.0:8080
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8080
# It sends no login and stays inside the container, so the certificate need not be checked.
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, os, ssl, sys; at = '127.0.0.1:8080'; c = h.HTTPSConnection(at, timeout=8, context=ssl._create_unverified_context()) if os.environ.get('SLEEPWARD_HTTP_TLS_CERT') else h.HTTPConnection(at, timeout=8); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["sleepward"]
CMD ["serve"]
