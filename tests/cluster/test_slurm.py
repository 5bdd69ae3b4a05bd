"""The batch scripts on a real Slurm of one node, in a network namespace of its own."""

import contextlib
import json
import os
import re
import runpy
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

import distrare as dr
from tests.cluster.waiting import until
from tests.runtime.models import EVENT, ROOT, assert_same, model, python_environment

SCRIPT = ROOT / "cluster/slurm.sbatch"
PROGRAMS = ["munged", "slurmctld", "slurmd", "sbatch", "ip", "unshare", "nsenter"]

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
NodeName={host} NodeAddr=127.0.0.1 CPUs=5
PartitionName=all Nodes=ALL Default=YES
"""

# Ray's requests to the outside follow the proxy variables, which name this listener.
PROXY = """
import socket, sys
server = socket.create_server(("127.0.0.1", 3128))
while True:
    with server.accept()[0] as caller:
        print(caller.recv(200), flush=True)
"""

# The first attempt stalls part of the way through, until it is signalled.
PROGRAM = """
import json, os, pathlib, time
import distrare as dr
from tests.runtime.models import EVENT, model

attempt = os.environ.get("SLURM_RESTART_COUNT", "0")
calls = []

def hook():
    calls.append(None)
    if len(calls) == 1:
        import ray
        seen = {"cpus": ray.cluster_resources()["CPU"], "environment": dict(os.environ)}
        pathlib.Path(f"seen{attempt}").write_text(json.dumps(seen))
    if attempt == "0" and len(calls) == 40:
        pathlib.Path("stalled").touch()
        time.sleep(300)

dr.estimate(model(hook), method="splitting", out="run", **EVENT)
raise SystemExit(7)
"""


class Slurm:
    def __init__(self, folder):
        self.folder, self.started, self.enter = folder, [], []
        proxy = "http://127.0.0.1:3128"
        environment = python_environment(
            SLURM_CONF=str(folder / "slurm.conf"),
            PATH=os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),
            HOME=str(folder / "home"),
            http_proxy=proxy,
            https_proxy=proxy,
        )
        # The script must see to its own privacy.
        theirs = ("RAY_USAGE", "RAY_AUTH", "RAY_ENABLE", "SLURM_JOB", "SBATCH_")
        self.environment = {k: v for k, v in environment.items() if not k.startswith(theirs)}

    def start(self, log, *command):
        with (self.folder / log).open("w") as output:
            process = psutil.Popen(
                [*self.enter, *command], env=self.environment, stdout=output, stderr=output
            )
        self.started.append(process)
        return process

    def run(self, *command):
        return subprocess.check_output(
            [*self.enter, *command], env=self.environment, cwd=self.folder, text=True, timeout=60
        ).strip()

    def job(self, number):
        words = self.run("scontrol", "show", "job", number).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def processes_of_jobs(self):
        """Found by their environment, so that orphans count too."""
        return [
            process
            for process in psutil.process_iter(["environ", "cmdline"])
            if (found := process.info["environ"] or {}).get("SLURM_SUBMIT_DIR") == str(self.folder)
            and "SLURM_JOB_ID" in found
        ]

    def end(self):
        """Slurm detaches a job's steps, so they too are found by their environment."""
        own = self.environment["SLURM_CONF"]
        found = [
            process
            for process in psutil.process_iter(["environ"])
            if (process.info["environ"] or {}).get("SLURM_CONF") == own
        ]
        for process in [*self.started, *found]:
            with contextlib.suppress(psutil.NoSuchProcess):
                for each in [*process.children(recursive=True), process]:
                    each.kill()
        for process in self.started:
            process.wait()


@pytest.fixture
def slurm():
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        pytest.skip(f"not installed: {', '.join(missing)}")
    if os.geteuid():
        pytest.skip("Slurm's daemons need root")
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        pytest.skip("network namespaces are not allowed here")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        slurm = Slurm(folder)
        stack.callback(slurm.end)
        for name in ("home", "state", "spool"):
            (folder / name).mkdir()
        host = socket.gethostname().split(".")[0]
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
        (folder / "munge.key").touch(mode=0o600)
        (folder / "munge.key").write_bytes(secrets.token_bytes(128))

        holder = slurm.start("namespace.log", "unshare", "--net", "sleep", "600")
        until(lambda: holder.name() == "sleep")
        slurm.enter = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        slurm.run("ip", "link", "set", "lo", "up")
        # With no address but 127.0.0.1, Slurm resolves none.
        slurm.run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
        slurm.start("proxy.log", sys.executable, "-c", PROXY)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        slurm.start("munged.log", "munged", "-F", "-f", f"--socket={folder}/munge.socket", *files)
        until((folder / "munge.socket").exists, 30)
        slurm.start("slurmctld.log", "slurmctld", "-D")
        slurm.start("slurmd.log", "slurmd", "-D")
        until(lambda: slurm.run("sinfo", "--noheader", "--format=%t") == "idle", 60)
        yield slurm


def test_the_script_is_clean():
    if not shutil.which("shellcheck"):
        pytest.skip("not installed: shellcheck")
    subprocess.run(["shellcheck", SCRIPT, *ROOT.glob("examples/*/*.sh")], check=True)


def test_the_script_says_how_to_use_it():
    done = subprocess.run(["bash", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 1
    assert "sbatch [options]" in done.stderr


def test_a_job_saves_at_its_time_limit_and_resumes_when_requeued(slurm):
    folder = slurm.folder
    log = folder / "job.log"
    (folder / "program.py").write_text(PROGRAM)
    # `ray stop` would take this for one of Ray's.
    (folder / "raylet").symlink_to(shutil.which("sleep"))
    bystander = slurm.start("bystander.log", folder / "raylet", "600")
    options = ["--parsable", "--cpus-per-task=1", "--time=30", f"--output={log}"]
    job = slurm.run("sbatch", *options, SCRIPT, "python", "program.py")

    def state():
        return slurm.job(job)["JobState"]

    until(lambda: (folder / "stalled").exists() or state() == "FAILED")
    assert state() == "RUNNING", log.read_text()
    first = json.loads((folder / "seen0").read_text())
    token = first["environment"]["RAY_AUTH_TOKEN"]
    assert first["cpus"] == 1
    assert first["environment"]["HOME"] == str(folder / "home")
    lines = [" ".join(process.info["cmdline"] or []) for process in slurm.processes_of_jobs()]
    assert not any(token in line for line in lines)
    [temporary] = set(re.findall(r"--temp-dir=(/\S+)", " ".join(lines)))
    assert subprocess.run(["grep", "-rqf-", temporary], input=token.encode()).returncode == 1

    # Slurm looks at time limits only twice a minute, so its signal is sent from here.
    assert "#SBATCH --signal=B:USR1@" in SCRIPT.read_text()
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    until(lambda: state() not in ("RUNNING", "COMPLETING"))
    assert state() == "PENDING", log.read_text()
    assert any((folder / "run").iterdir())
    assert not os.path.exists(temporary)

    # A node refuses a credential from the same second as the one in which it revoked the last.
    time.sleep(3)
    slurm.run("scontrol", "update", f"JobId={job}", "StartTime=now")
    until(lambda: state() not in ("PENDING", "RUNNING", "COMPLETING"))
    ended = slurm.job(job)
    assert (ended["Restarts"], ended["ExitCode"]) == ("1", "7:0"), log.read_text()
    assert_same(dr.load(folder / "run"), dr.estimate(model(), method="splitting", **EVENT))

    assert json.loads((folder / "seen1").read_text())["environment"]["RAY_AUTH_TOKEN"] != token
    assert token not in log.read_text()
    assert log.read_text().count("CPUs by node: 1.") == 2
    assert (folder / "proxy.log").read_text() == ""
    assert bystander.poll() is None
    until(lambda: not slurm.processes_of_jobs(), 10)


def test_an_offline_run_sends_each_round_as_a_job_array(slurm):
    shutil.copytree(ROOT / "examples/slurm_array", slurm.folder, dirs_exist_ok=True)
    slurm.run("sbatch", "step.sh", "--seed", "1", "--rel-error", "0.2")
    until(lambda: not slurm.run("squeue", "--noheader"), 280)
    logs = [path.read_text() for path in sorted(slurm.folder.glob("step-*.log"))]
    result = dr.load(slurm.folder / "run")
    inputs = runpy.run_path(slurm.folder / "model.py")["inputs"]
    plain = dr.Model(inputs, lambda strength, load: strength - load, vectorized=False)
    assert result.status == "converged", logs
    assert_same(result, dr.estimate(plain, below=0, rel_error=0.2, rng=1))
    assert len([*slurm.folder.glob("calls/*.csv")]) == result.evaluations
    assert len(logs) == len(result.history) + 1
