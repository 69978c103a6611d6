"""The recipes' own commands on three hosts, over TLS, with the store on an S3 server."""

import re
import shlex
import sys
from contextlib import ExitStack

import pytest
import yaml
from dask.utils import parse_bytes
from helpers import wait_until
from hosts import network
from recipes import (
    DEPLOY,
    assert_equals_local_fit,
    await_sweeps,
    make_certificates,
    make_store,
    numbers_after,
    run,
    started,
)

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(600)]

S3_PORT, SCHEDULER_PORT = 9000, 8786
# Later flags win over a recipe's own.
FIT = ["--rank=6", "--seed=0", "--tol=0", "--max-inner=4", "--progress"]
# The least that Dask takes. By default it gives up a silent host after 30 s.
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}


class Site:
    """Three hosts. The first serves S3, and is meant for the scheduler and the driver."""

    def __init__(self, hosts, folder, stack):
        self.hosts, self.head, self.folder, self.stack = hosts, hosts[0], folder, stack
        self.env = {"AWS_ENDPOINT_URL": f"http://{self.head.address}:{S3_PORT}"}
        self.store = make_store(folder / "events.zarr")
        self.tls = make_certificates(folder / "dask-tls")

    def serve_s3(self):
        self.start("s3", self.head, ["moto_server", "-H", self.head.address, "-p", S3_PORT])
        self.head.await_port(S3_PORT)
        self.s3(f"mkdir('bucket'); s3.put('{self.store}', 'bucket/events.zarr', recursive=True)")

    def s3(self, calls):
        program = f"import s3fs; s3 = s3fs.S3FileSystem(); s3.{calls}"
        run(self.head(sys.executable, "-c", program), self.env)

    def start(self, name, host, command, env=None):
        process = started(host(*command), self.log(name), self.env | (env or {}))
        return self.stack.enter_context(process)

    def start_cluster(self, scheduler, workers):
        """Each is a command and its environment; the workers take the last hosts."""
        self.start("scheduler", self.head, *scheduler)
        self.head.await_port(SCHEDULER_PORT)
        for host, worker in zip(self.hosts[-len(workers) :], workers, strict=True):
            self.start(f"worker-{host.address}", host, *worker)

    def log(self, name):
        return self.folder / f"{name}.log"

    def assert_only_tls_is_exposed(self):
        """Every port that another host can reach belongs to a tls:// address, or to S3."""
        logs = "".join(log.read_text() for log in self.folder.glob("*.log"))
        for host in self.hosts:
            exposed = {found for found in host.listeners() if not found.startswith("127.")}
            ports = {int(found.rpartition(":")[2]) for found in exposed} - {S3_PORT}
            assert ports
            assert ports <= {int(port) for port in re.findall(r"tls://[\d.]+:(\d+)", logs)}


@pytest.fixture
def site(tmp_path):
    with network(3) as hosts, ExitStack() as stack:
        yield Site(hosts, tmp_path, stack)


def replaced(words, replacements):
    for old, new in replacements.items():
        words = [word.replace(old, str(new)) for word in words]
    return words


def documented_commands(site):
    """The scheduler's, the worker's and the driver's command under "A few servers"."""
    page = (DEPLOY.parent / "docs" / "clusters.md").read_text()
    block = page.partition("## A few servers")[2].split("```")[1]
    variables = dict(re.findall(r'^(\w+)="(.*)"', block, re.MULTILINE))
    for name, value in (variables | {"HEAD": site.head.address}).items():
        block = block.replace(f"${name}", value)
    lines = re.findall("^dask.*", block.replace("\\\n", ""), re.MULTILINE)
    places = {"dask-tls": site.tls, "result.zarr": site.folder / "result.zarr"}
    return [replaced(shlex.split(line), places) for line in lines]


def test_plain_commands_survive_a_cut_and_admit_no_stranger(site):
    scheduler, worker, fit = documented_commands(site)
    site.serve_s3()
    site.start_cluster((scheduler, IMPATIENT), [(worker, IMPATIENT)] * 3)
    fit += [*FIT, "--method=mu", "--max-iter=20"]
    driver = site.start("fit", site.head, fit, IMPATIENT)
    await_sweeps(site.log("fit"))
    site.hosts[2].cut_off()
    assert driver.wait(240) == 0
    assert "The cluster now has 2 workers" in site.log("fit").read_text()
    assert assert_equals_local_fit(site.folder / "result.zarr", site.store).n_iter == 20

    # A client that checks the scheduler's certificate, but has none to show.
    stranger = f"""if True:
        import asyncio, ssl, sys
        from distributed.comm import CommClosedError, connect
        from distributed.core import send_recv

        async def ask(*certificate):
            context = ssl.create_default_context(cafile="{site.tls}/ca.pem")
            context.check_hostname = False
            if certificate:
                context.load_cert_chain(*certificate)
            try:
                comm = await connect("tls://{site.head.address}:8786", 10, ssl_context=context)
                print((await send_recv(comm, op="identity"))["type"])
                await comm.close()
            except CommClosedError:
                print("refused")

        asyncio.run(ask())
        asyncio.run(ask("{site.tls}/cert.pem", "{site.tls}/key.pem"))
    """
    assert run(site.hosts[1](sys.executable, "-c", stranger)).split() == ["refused", "Scheduler"]


def forwarding(host, source, target):
    """The command that forwards the scheduler's port from one address to another, as ssh -L."""
    program = f"""if True:
        import asyncio

        async def copy(reader, writer):
            while data := await reader.read(2**16):
                writer.write(data)
                await writer.drain()
            writer.close()

        async def forward(reader, writer):
            far_reader, far_writer = await asyncio.open_connection("{target}", {SCHEDULER_PORT})
            await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

        async def serve():
            server = await asyncio.start_server(forward, "{source}", {SCHEDULER_PORT})
            await server.serve_forever()

        asyncio.run(serve())
    """
    return f"forward-{source}", host, [sys.executable, "-c", program]


def test_workers_at_127_0_0_1_behind_a_forwarded_port(site):
    head, laptop = site.hosts[:2]
    address = f"tcp://127.0.0.1:{SCHEDULER_PORT}"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    site.start("scheduler", head, ["dask", "scheduler", *local])
    site.start("worker", head, ["dask", "worker", address, "--nthreads=1", "--no-nanny", *local])
    site.start(*forwarding(head, head.address, "127.0.0.1"))
    site.start(*forwarding(laptop, "127.0.0.1", head.address))
    ends = {f"{ip}:{SCHEDULER_PORT}" for ip in ("127.0.0.1", head.address)}
    wait_until(lambda: ends <= head.listeners())
    laptop.await_port(SCHEDULER_PORT)

    out = site.folder / "result.zarr"
    fit = ["dask-cpapr", "fit", site.store, *FIT, "--max-iter=2", f"--out={out}"]
    assert site.start("fit", laptop, [*fit, f"--scheduler={address}"]).wait(120) == 0
    assert_equals_local_fit(out, site.store)


def container_command(pod, site, name):
    """A pod's command and environment, as the kubelet would make them."""
    (container,) = pod["containers"]
    env = {"DASK_WORKER_NAME": name}  # from the operator
    for entry in container.get("env", []):
        if "valueFrom" in entry:
            group, resource = entry["valueFrom"]["resourceFieldRef"]["resource"].split(".")
            entry = entry | {"value": str(parse_bytes(container["resources"][group][resource]))}
        env[entry["name"]] = entry["value"].replace("cpapr-scheduler", site.head.address)
    places = {f"$({name})": value for name, value in env.items()} | {"/tls/": f"{site.tls}/"}
    return replaced(container["args"], places), env


def test_the_daskjobs_commands_resume_after_a_restart(site):
    spec = yaml.safe_load((DEPLOY / "kubernetes/daskjob.yaml").read_text())["spec"]
    cluster = spec["cluster"]["spec"]
    (container,) = cluster["worker"]["spec"]["containers"]
    container["resources"]["limits"] = {"cpu": "3", "memory": "3Gi"}
    site.serve_s3()
    site.start_cluster(
        container_command(cluster["scheduler"]["spec"], site, "scheduler"),
        [container_command(cluster["worker"]["spec"], site, name) for name in ("one", "two")],
    )
    fit, env = container_command(spec["job"]["spec"], site, "driver")
    fit += [*FIT, "--min-workers=2", "--checkpoint-every=0"]
    driver = site.start("fit", site.head, fit, env)
    await_sweeps(site.log("fit"))
    driver.kill()
    reached = max(numbers_after("sweep", site.log("fit")))
    site.assert_only_tls_is_exposed()
    worker_log = site.log(f"worker-{site.hosts[1].address}").read_text()
    assert re.search(r"Threads: +3\n.*Memory: +3.00 GiB", worker_log)

    assert site.start("again", site.head, [*fit, f"--max-iter={reached + 2}"], env).wait(120) == 0
    assert numbers_after("after sweep", site.log("again"))[0] >= reached - 1
    site.s3(f"get('bucket/cpapr-run/result.zarr', '{site.folder}/result.zarr', recursive=True)")
    assert_equals_local_fit(site.folder / "result.zarr", site.store)


def test_the_compose_files_commands(site):
    services = yaml.safe_load((DEPLOY / "servers/compose.yaml").read_text())["services"]
    places = {"/data/": f"{site.folder}/", "/tls/": f"{site.tls}/"}
    places["//scheduler:"] = f"//{site.head.address}:"
    scheduler, worker, (fit, env) = (
        (replaced(services[name]["command"], places), services[name].get("environment"))
        for name in ("scheduler", "worker", "fit")
    )
    driver = site.start("fit", site.head, [*fit, *FIT, "--max-iter=5"], env)  # first, as may happen
    site.start_cluster(scheduler, [worker] * services["worker"]["deploy"]["replicas"])
    assert driver.wait(120) == 0
    site.assert_only_tls_is_exposed()
    assert_equals_local_fit(site.folder / "result.zarr", site.store)
