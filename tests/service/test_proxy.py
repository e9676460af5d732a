"""Going live: the shipped nginx configuration, keyless routes behind a proxy, and the admin port."""

import ssl
import subprocess
from contextlib import contextmanager, suppress

import httpx
import pytest

from evenbid_service.config.checks import load_for_serving, serving_warnings
from tests.harness import ADMIN, ROOT, Service, eventually, free_port, needs
from tests.service.configs import banner_request, first_bid, flat

CONFIG = """
[service]
public_url = "https://bids.example.com"
[[exchange]]
id = "ssp"
key = "the-exchanges-key"
[[exchange]]
id = "keyless"
""" + flat(budget=5000)
KEY = {"x-api-key": "the-exchanges-key"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("proxied"), CONFIG, "--admin-port", 0) as service:
        service.admin_url = service.logged("serving")[-1]["admin_url"]
        yield service


@contextmanager
def nginx(folder, servers, url, verify=False):
    program = needs("nginx", "apt-get install nginx-light")
    temporary = "".join(
        f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}} "
        f"http {{ access_log off; {temporary}\n{servers} }}"
    )
    command = [program, "-p", folder, "-c", folder / "nginx.conf", "-e", folder / "error.log"]
    with (
        subprocess.Popen(command) as process,
        httpx.Client(base_url=url, verify=verify, trust_env=False, timeout=60) as client,
    ):

        def is_up():
            assert process.poll() is None, (folder / "error.log").read_text()
            with suppress(httpx.TransportError):
                return client.get("/readyz").status_code == 200

        try:
            eventually(is_up)
            yield client
        finally:
            process.terminate()


def test_the_shipped_configuration_passes_bids_and_notices_and_nothing_else(service, tmp_path):
    port = free_port()
    certificate = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout privkey.pem -out fullchain.pem"
    )
    subject = "-subj /CN=bids -addext subjectAltName=IP:127.0.0.1"
    openssl = needs("openssl", "apt-get install openssl")
    subprocess.run(
        [openssl, *certificate.split(), *subject.split()], cwd=tmp_path, check=True, capture_output=True
    )
    servers = (ROOT / "deploy/nginx/evenbid.conf").read_text().replace("/etc/evenbid/tls", str(tmp_path))
    servers = servers.replace("listen 443", f"listen 127.0.0.1:{port}").replace(":8000;", f":{service.port};")
    trust = ssl.create_default_context(cafile=tmp_path / "fullchain.pem")
    with nginx(tmp_path, servers, f"https://127.0.0.1:{port}", trust) as proxy:

        def bid():
            reply = proxy.post("/openrtb2/ssp", json=banner_request(), headers=KEY)
            return reply.status_code == 200 and first_bid(reply)

        win_path = eventually(bid)["nurl"].removeprefix("https://bids.example.com")
        assert proxy.get(win_path.replace("${AUCTION_PRICE}", "1")).headers["x-notice-outcome"] == "charged"
        for exchange in ("ssp", "keyless"):
            assert proxy.post(f"/openrtb2/{exchange}", json=banner_request()).status_code == 401
        for path in ("/v1/bid", "/metrics", "/v1/campaigns", "/dashboard", "/openrtb2/%2e%2e/v1/bid"):
            assert proxy.post(path, json={"campaign": "spring"}).status_code == 404


def test_a_keyless_bid_is_refused_through_a_bare_proxy_and_taken_from_nearby(service, tmp_path):
    port = free_port()
    servers = f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {service.url}; }} }}"
    with nginx(tmp_path, servers, f"http://127.0.0.1:{port}") as proxy:
        refused = proxy.post("/v1/bid", json={"campaign": "spring"})
    assert refused.status_code == 401 and "EVENBID_BID_KEY" in refused.json()["detail"]
    assert service.get_bid("spring")["price"] == 2


@pytest.mark.parametrize("path", ["/metrics", "/v1/campaigns", "/dashboard", "/docs", "/openapi.json"])
def test_the_admin_port_takes_the_other_routes(service, path):
    assert service.http.get(path, headers=ADMIN).status_code == 404
    assert service.http.get(service.admin_url + path, headers=ADMIN).status_code == 200


def test_keyless_routes_beside_keyed_ones_are_warned_of(service, monkeypatch):
    def warnings():
        return [text for text in serving_warnings(load_for_serving(service.config_path)) if "bid_key" in text]

    (warning,) = warnings()
    assert "/v1/bid, /openrtb2/keyless" in warning
    assert eventually(lambda: service.logged(warning))
    monkeypatch.setenv("EVENBID_BID_KEY", "a key")
    assert warnings() == []
