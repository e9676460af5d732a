"""The docs' own lines are run, and their lists are held against the code."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import evenbid_solver
from evenbid_service.config.creative import Creative
from evenbid_service.config.service import ServiceSettings
from evenbid_service.exchanges.presets import presets
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.reasons import LossReason, Reason
from evenbid_service.testing import Sandbox
from tests.harness import ADMIN_TOKEN, ROOT, InProcess, free_port, needs
from tools import command_reference

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def block(page, language, containing):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)
    return next(text for text in blocks if containing in text)


def run_shell(script, folder, port, **variables):
    needs("curl", "apt-get install curl")
    (folder / "examples").symlink_to(ROOT / "examples")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "no_proxy": "*",
        **variables,
    }
    command = ["bash", "-e", "-c", script.replace("8000", str(port)) + "wait"]
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, cwd=folder, env=environment, **options) as shell:
        try:
            output = shell.communicate(timeout=180)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert shell.returncode == 0, output
    return output


def test_the_readmes_first_bid(tmp_path):
    output = run_shell(block("README.md", "sh", "/v1/bid"), tmp_path, free_port())
    status = json.loads(output.splitlines()[-1])
    assert (status["spent"], status["wins"]) == (0.0002, 1)


def test_the_admin_pages_calls(tmp_path):
    with InProcess(tmp_path, ROOT / "examples/first-bid.toml") as service:
        run_shell(
            block("docs/admin.md", "sh", "api"), tmp_path, service.port, EVENBID_ADMIN_TOKEN=ADMIN_TOKEN
        )
        status = service.campaign("autumn")
    assert (status["budget"], status["state"], status["definition"]["duration"]) == (
        125,
        "paused",
        14 * 86400,
    )


def test_the_backup_pages_commands_restore_a_running_service(tmp_path):
    (tmp_path / ".evenbid").mkdir()
    (tmp_path / ".evenbid/secret").write_text("a secret that only the state folder has")
    config, script = (
        ROOT / "examples/first-bid.toml",
        [block("docs/backup.md", "sh", word) for word in ("export", "import")],
    )
    with Sandbox(config, tmp_path / ".evenbid") as service:
        (campaign,) = service.request("GET", "/v1/campaigns", headers=service.admin_headers).json()
        bids = [service.request("POST", "/v1/bid", {"campaign": campaign["id"]}).json() for _ in range(2)]
        wins = [bid["win_url"].replace("${AUCTION_PRICE}", "0.01") for bid in bids]
        service.request("GET", wins[0])
        assert "The books add up" in run_shell("".join(script), tmp_path, 0)
    with Sandbox(config, tmp_path / "restored") as service:
        assert [service.request("GET", url).headers["x-notice-outcome"] for url in wins] == [
            "repeat",
            "charged",
        ]


def test_the_library_example(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(block("docs/library.md", "python", "solve_policy"), {})
    assert re.fullmatch(r"bid 0\.1568 CPM\nexpect 13,45\d impressions\n", capsys.readouterr().out)


def test_the_sandbox_example(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(block("docs/library.md", "python", "Sandbox("), {})
    assert capsys.readouterr().out == "charged 0.0001\n"


def test_the_command_reference_is_current():
    current = command_reference.PAGE.read_text(encoding="utf-8")
    assert current == command_reference.page(), "run: python -m tools.command_reference"


def test_the_readme_links_to_every_page():
    linked = re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text())
    assert [page.name for page in PAGES[1:] if page.name not in linked] == []


def test_the_public_names_exist_and_are_listed():
    listed = (ROOT / "docs/library.md").read_text()
    for name in evenbid_solver.__all__:
        assert getattr(evenbid_solver, name).__doc__
        assert re.search(rf"`{name}\b", listed)


def test_every_reason_and_service_key_is_described():
    page = (ROOT / "docs/serving.md").read_text()
    keys = [field.alias or name for name, field in ServiceSettings.model_fields.items()]
    assert [name for name in (*Reason, *keys) if f"`{name}`" not in page] == []


def test_every_key_of_an_exchange_and_a_creative_and_every_preset_is_described():
    for page, model, more in (
        ("exchanges", Exchange, [*presets(), *LossReason]),
        ("targeting", Creative, []),
    ):
        text = (ROOT / f"docs/{page}.md").read_text()
        keys = [(field.alias or name).removesuffix("_env") for name, field in model.model_fields.items()]
        assert [name for name in (*keys, *more) if not re.search(rf"[`.]{name}[`\]]", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], (
                path
            )


def test_the_architecture_page_names_real_files():
    for name in re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text()):
        homes = (".", "service/evenbid_service", "solver/evenbid_solver", "tests/ledger")
        assert any((ROOT / home / name).exists() for home in homes), name
