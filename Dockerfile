FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY solver solver
COPY service service
RUN python -m venv /opt/evenbid && /opt/evenbid/bin/pip install --no-cache-dir .

FROM python:3.12-slim
RUN useradd --system --uid 10001 evenbid && install -d -o evenbid -m 700 /var/lib/evenbid
COPY --from=build /opt/evenbid /opt/evenbid
COPY examples/first-bid.toml /etc/evenbid/evenbid.toml
ENV PATH=/opt/evenbid/bin:$PATH EVENBID_STATE=/var/lib/evenbid
USER 10001
WORKDIR /var/lib/evenbid
VOLUME /var/lib/evenbid
EXPOSE 8000
# Liveness, not readiness: while its ledger is away, a bidder must stay up to spool notices.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
  CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000, timeout=3); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["evenbid"]
CMD ["serve", "/etc/evenbid/evenbid.toml", "--host", "0.0.0.0", "--port", "8000"]
