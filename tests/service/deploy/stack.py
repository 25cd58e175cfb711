"""The deployment's files, and a real Prometheus and Alertmanager on loopback."""

import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import yaml

from service.support import eventually, free_port, tool

ROOT = Path(__file__).parents[3]
DEPLOY = ROOT / "deploy"
ALERTMANAGER = DEPLOY / "alertmanager/alertmanager.yml"


def read_yaml(path):
    return yaml.safe_load(path.read_text())


def output_of(program, *words, **options):
    done = subprocess.run([tool(program), *words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@contextmanager
def _server(program, *flags):
    address = f"127.0.0.1:{free_port()}"
    process = subprocess.Popen([tool(program), f"--web.listen-address={address}", *flags])

    def is_ready():
        assert process.poll() is None
        with suppress(httpx.TransportError):
            return http.get("/-/ready").is_success

    try:
        with httpx.Client(base_url=f"http://{address}", trust_env=False) as http:
            eventually(is_ready)
            yield http
    finally:
        process.kill()
        process.wait()


def alertmanager(folder):
    flags = f"--config.file={ALERTMANAGER}", f"--storage.path={folder / 'alertmanager'}"
    return _server("prometheus-alertmanager", *flags, "--cluster.listen-address=")


def prometheus(folder, grid, service, manager):
    """Our configuration and rules, with other addresses and a faster pace."""
    config = read_yaml(DEPLOY / "prometheus/prometheus.yml")
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    (scraped,) = config["scrape_configs"][0]["static_configs"]
    (alerted,) = config["alerting"]["alertmanagers"][0]["static_configs"]
    scraped["targets"], scraped["labels"]["grid"] = [service.base_url.netloc.decode()], grid
    alerted["targets"] = [manager.base_url.netloc.decode()]
    (file := folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    flags = f"--config.file={file}", f"--storage.tsdb.path={folder / 'tsdb'}"
    return _server("prometheus", *flags, "--rules.alert.resend-delay=1s")
