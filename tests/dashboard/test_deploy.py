import json
import os
import re
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager, suppress
from urllib.parse import urlsplit

import httpx
import pytest
import yaml

from evenbid_service.ledger import open_store
from tests.harness import ROOT, InProcess, eventually, free_port, needs
from tests.redis_server import RedisServer
from tests.service.configs import flat

PROMETHEUS = ROOT / "deploy" / "prometheus"
RULE_TESTS = ROOT / "tests" / "dashboard" / "rules_test.yml"
SECRETS = {
    "EVENBID_SECRET": "s1",
    "EVENBID_ADMIN_TOKEN": "s2",
    "EVENBID_BID_KEY": "s3",
    "REDIS_PASSWORD": "s4",
}
RULES = yaml.safe_load((PROMETHEUS / "rules.yml").read_text())["groups"][0]["rules"]


def compose_config(environment, *flags):
    program = needs("docker-compose", "apt-get install docker-compose")
    environment = {"PATH": os.environ["PATH"], **environment}
    with tempfile.NamedTemporaryFile() as no_settings:  # In place of the user's own .env.
        command = [program, "--env-file", no_settings.name, *flags, "config"]
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def services():
    result = compose_config(SECRETS, "--profile", "monitoring")
    assert result.returncode == 0, result.stderr
    return yaml.safe_load(result.stdout)["services"]


def test_the_bidders_share_their_secrets_and_prometheus_scrapes_both(services):
    first, second = (services[name]["environment"] for name in ("bidder-1", "bidder-2"))
    assert first == second
    assert {name: first[name] for name in SECRETS if name in first}.keys() == SECRETS.keys() - {
        "REDIS_PASSWORD"
    }
    job = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())["scrape_configs"][0]
    assert job["static_configs"][0]["targets"] == [f"{n}:8000" for n, s in services.items() if "build" in s]
    assert {name for name, service in services.items() if "profiles" in service} == {"prometheus", "grafana"}
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        sources = [v["source"] if isinstance(v, dict) else v.split(":")[0] for v in service["volumes"]]
        assert all(os.path.exists(source) for source in sources if source.startswith("/"))


def test_a_relative_configuration_is_mounted_as_a_file():
    result = compose_config(SECRETS | {"EVENBID_CONFIG": "examples/week.toml"})
    assert result.returncode == 0, result.stderr
    mounts = [
        each
        for each in yaml.safe_load(result.stdout)["services"]["bidder-1"]["volumes"]
        if "week" in str(each)
    ]
    assert [(each["type"], ROOT / each["source"]) for each in mounts] == [
        ("bind", ROOT / "examples/week.toml")
    ]


def test_no_secret_has_a_default():
    refused = compose_config({})
    assert refused.returncode != 0
    assert "set EVENBID_" in refused.stderr
    uses = re.findall(r"\$\{(\w+)(..)", (ROOT / "docker-compose.yml").read_text())
    assert {(name, rule) for name, rule in uses if name in SECRETS} == {(name, ":?") for name in SECRETS}


def test_the_ledger_accepts_redis_as_compose_starts_it(services, tmp_path):
    flags = services["redis"]["command"][1:]
    settings = {flag.removeprefix("--"): value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    redis = RedisServer(tmp_path)
    redis.settings = settings
    url = services["bidder-1"]["environment"]["EVENBID_LEDGER"]
    assert urlsplit(url).password == settings["requirepass"]
    with redis, closing(open_store(url.replace("redis:6379", f"127.0.0.1:{redis.port}"), tmp_path)) as store:
        store.join("fingerprint", "USD")
        assert store.identity()["currency"] == "USD"


def test_each_alert_fires_when_it_should_and_only_then():
    promtool = needs("promtool", "apt-get install prometheus")
    for arguments in (["check", "config", PROMETHEUS / "prometheus.yml"], ["test", "rules", RULE_TESTS]):
        result = subprocess.run([promtool, *arguments], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
    alerts = {rule["alert"] for rule in RULES if "alert" in rule}
    assert alerts == set(re.findall(r'alertname="(\w+)"', RULE_TESTS.read_text()))
    assert alerts == set(
        re.findall(r"^\| `(Evenbid\w+)`", (ROOT / "docs" / "monitoring.md").read_text(), re.M)
    )


@contextmanager
def running(command, log_path):
    with log_path.open("wb") as log:
        process = subprocess.Popen([*map(str, command)], stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        process.wait()


@pytest.fixture
def service(tmp_path):
    with InProcess(tmp_path, flat()) as service:
        yield service


def test_each_grafana_query_has_an_answer_from_a_prometheus_that_scrapes_a_service(service, tmp_path):
    program = needs("prometheus", "apt-get install prometheus")
    port = free_port()
    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [f"127.0.0.1:{service.port}"]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    flags = {
        "config.file": tmp_path / "prometheus.yml",
        "storage.tsdb.path": tmp_path / "data",
        "web.listen-address": f"127.0.0.1:{port}",
    }
    board = (ROOT / "deploy" / "grafana" / "dashboards" / "evenbid.json").read_text()
    for variable, value in {"$job": "evenbid", "$campaign": ".*", "$__rate_interval": "5m"}.items():
        board = board.replace(variable, value)
    board = json.loads(board)
    unanswered = [target["expr"] for panel in board["panels"] for target in panel.get("targets", ())]
    for variable in board["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            unanswered.append(f"count by ({label}) ({selector})")
    # The rules' own tests are fed made-up series, so these show that the service has the names they use.
    unanswered += {name for rule in RULES for name in re.findall(r"(?<!:)\bevenbid_\w+", rule["expr"])}

    def has_answer(query):
        reply = http.get(f"http://127.0.0.1:{port}/api/v1/query", params={"query": query})
        assert reply.status_code in (200, 503), (query, reply.text)
        return reply.is_success and any(row["value"][1] != "NaN" for row in reply.json()["data"]["result"])

    def all_are_answered():
        time.sleep(0.25)
        service.notify(service.get_bid("spring")["win_url"], 1)
        service.bid("spring", floor=99)
        with suppress(httpx.TransportError):
            while unanswered and has_answer(unanswered[-1]):
                unanswered.pop()
        return not unanswered

    with (
        running([program, *(f"--{k}={v}" for k, v in flags.items())], tmp_path / "prometheus.log"),
        httpx.Client(trust_env=False, timeout=60) as http,
    ):
        try:
            eventually(all_are_answered, 240)
        except AssertionError as error:
            pytest.fail(f"{error}: {unanswered[-1]}")
