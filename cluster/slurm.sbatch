#!/usr/bin/env bash
# Starts Ray on a Slurm allocation and runs a command on it. See docs/slurm.md.
#
#   sbatch [options] cluster/slurm.sbatch python -m distrare estimate model.py --above 6 --out run
#
#SBATCH --job-name=distrare
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# shellcheck disable=SC2317  # traps and srun call the functions that seem unused
set -u

say() { echo "slurm.sbatch: $*" >&2; }

fail() {
    say "$*"
    exit 1
}

# A trapped signal ends `wait` early, so it is repeated until the process is gone.
finish() {
    while kill -0 "$1" 2>/dev/null; do wait "$1"; done
    wait "$1"
}

# `ray start`, with a home of its own for all but the raylet, whose workers run the score.
ray_start() {
    exec python3 -P - "$@" <<'PYTHON'
import os, pathlib, site, sys
from unittest import mock
from ray._private import node, services
from ray.scripts.scripts import main

home = pathlib.Path(sys.argv.pop(1))
# With a cluster configuration at hand, Ray does not ask the clouds' metadata addresses.
(home / "ray_bootstrap_config.yaml").write_text("{}")
real = {"HOME": os.path.expanduser("~")}
services.start_raylet = mock.patch.dict(os.environ, real)(services.start_raylet)
os.environ.update(PYTHONUSERBASE=site.getuserbase(), HOME=str(home))
# Ray Client's server has a fixed port and no switch.
node.Node.start_ray_client_server = lambda self: None
main()
PYTHON
}

# One node's Ray. Its input gives the head's address, and ends when the node should.
node() {
    local folder=$1 head=$2 ip=$3 counts=("${@:4}") tries=1 address ray watcher
    local cpus=${counts[SLURM_NODEID]}
    local megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cpus))}
    # Port 0 is any free one. The object store would otherwise be sized for the whole machine.
    local options=(
        --block --num-cpus="$cpus" --object-store-memory=$(((200 + 50 * cpus) << 20))
        --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0
    )
    if ((megabytes)); then options+=(--memory=$((megabytes << 20))); fi
    if [[ $SLURMD_NODENAME == "$head" ]]; then
        options+=(
            --head --port=0 --temp-dir="$folder" --include-dashboard=false --no-monitor
            '--system-config={"enable_metrics_collection":false}' ${ip:+"--node-ip-address=$ip"}
        )
    else
        read -r address || return 0
        options+=(--address="$address")
        tries=3 # on a busy node, joining sometimes times out
        mkdir -m 700 "$folder" || [[ -O $folder ]] || fail "$SLURMD_NODENAME cannot use $folder."
    fi

    # When Slurm ends the job, SIGKILL may follow at once, so the folder goes first.
    trap 'rm -rf "$folder" 2>/dev/null' TERM
    # Ray would otherwise linger for 30 s after SIGTERM.
    export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0 DASHBOARD_METRIC_PORT=0
    cat <&0 >/dev/null &
    watcher=$!
    for ((; tries > 0; tries--)); do
        ray_start "$folder" start "${options[@]}" >"$folder/start.log" 2>&1 &
        ray=$!
        wait -n
        if [[ ! -d $folder ]] || ! kill -0 "$watcher" 2>/dev/null; then break; fi
        say "Ray ended on $SLURMD_NODENAME:"
        tail -n 15 "$folder"/{start.log,session_latest/logs/{raylet,gcs_server}.err} >&2 2>/dev/null
    done
    kill "$ray" "$watcher" 2>/dev/null
    # A Ray that is still joining does not heed SIGTERM. Its processes end with it.
    timeout 10 tail --pid="$ray" --sleep-interval=0.1 -f /dev/null || kill -KILL "$ray"
    finish "$ray"
    rm -rf "$folder"
}

wait_for_nodes() {
    exec python3 -P - "$@" <<'PYTHON'
import os, sys, time
from ray._raylet import GcsClient

wanted, deadline = int(sys.argv[1]), time.monotonic() + float(sys.argv[2])
# ray.init would start a process for each of this node's CPUs.
head = GcsClient(address=os.environ["RAY_ADDRESS"])
while (joined := len(head.get_all_node_info(timeout=60))) < wanted:
    if time.monotonic() > deadline:
        print(f"slurm.sbatch: Going on with {joined} of {wanted} nodes.", file=sys.stderr)
        break
    time.sleep(0.5)
PYTHON
}

on_signal() {
    # Slurm's SIGTERM outranks the warning: a cancelled job must not come back.
    [[ $signal == TERM ]] || signal=$1
    if [[ $child ]]; then kill -TERM "$child" 2>/dev/null; fi
}

stop_ray() {
    exec 3>&-
    if [[ $step ]]; then finish "$step"; fi
    step=
    rm -rf "$folder"
}

leave_if_signalled() {
    case $signal in
    TERM) exit 143 ;;
    # The next attempt would get no further, so the job is not requeued.
    USR1) fail "The time limit's warning came before Ray was up. Give a longer --time." ;;
    esac
}

[[ $# -gt 0 && ${SLURM_JOB_ID:-} ]] || fail "Usage: sbatch [options] slurm.sbatch COMMAND..."
patience=${DISTRARE_WAIT_SECONDS:-300} requeues=${DISTRARE_REQUEUES:-20}
[[ $patience =~ ^[0-9]+$ && $requeues =~ ^[0-9]+$ ]] ||
    fail "DISTRARE_WAIT_SECONDS and DISTRARE_REQUEUES must be whole numbers."
version=$(python3 -P -c 'from importlib.metadata import version; print(version("ray"))') ||
    fail "python3 has no Ray. Activate distrare's environment before sbatch."

signal='' child='' step=''
trap 'on_signal USR1' USR1
trap 'on_signal TERM' TERM
folder=$(mktemp -d "${RAY_TMPDIR:-/tmp}/distrare.XXXXXX") || exit 1
trap stop_ray EXIT

unset RAY_ADDRESS RAY_AUTH_TOKEN_PATH
RAY_AUTH_TOKEN=$(python3 -P -c 'import secrets; print(secrets.token_hex(32))') || exit 1
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# Ray would still report that statistics are off. This is no URL, so nothing is sent.
export RAY_USAGE_STATS_REPORT_URL=nowhere
IFS=. read -r major minor _ <<<"$version"
if ((major == 2 && minor < 52)); then
    say "WARNING: RAY $version HAS NO TOKEN. Whoever can reach this job's ports, other users of" \
        "its nodes included, can run any code as you. Ray 2.52 and later have one."
fi

# Slurm writes 8, 8 and 4 CPUs as "8(x2),4".
counts=()
for group in ${SLURM_JOB_CPUS_PER_NODE//,/ }; do
    [[ $group =~ ^([0-9]+)(\(x([0-9]+)\))?$ ]] || fail "Cannot read the CPU count $group."
    for ((i = 0; i < ${BASH_REMATCH[3]:-1}; i++)); do counts+=("${BASH_REMATCH[1]}"); done
done
nodes=${#counts[@]}

# Despite its name, 0 keeps Ray on 127.0.0.1, which is all that one node needs.
export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=$((nodes > 1))
ip=
if ((nodes > 1)) && [[ $(scontrol show node "$SLURMD_NODENAME") =~ NodeAddr=([^[:space:]]+) ]]; then
    # The other nodes are sure to reach the address that Slurm uses. Failing that, Ray chooses.
    ip=$(getent ahostsv4 "${BASH_REMATCH[1]}" | awk '$1 !~ /^127\./ {print $1; exit}')
fi

# Only this host has the script, so the functions travel as text. A request for each task
# would narrow the step to one task's share of its node.
mkfifo "$folder/input" || exit 1
env -u SLURM_CPUS_PER_TASK -u SRUN_CPUS_PER_TASK -u SLURM_TRES_PER_TASK -u SLURM_GPUS_PER_TASK \
    srun --job-name=ray --nodes="$nodes" --ntasks="$nodes" --ntasks-per-node=1 --whole --overlap \
    --cpu-bind=none --mpi=none --export=ALL --input=all --no-kill --kill-on-bad-exit=0 --wait=0 \
    bash -c "$(declare -f say fail finish ray_start node); node \"\$@\"" node \
    "$folder" "$SLURMD_NODENAME" "$ip" "${counts[@]}" <"$folder/input" &
step=$!
exec 3>"$folder/input"

until [[ -s $folder/ray_current_cluster ]]; do
    leave_if_signalled
    { [[ -d $folder ]] && kill -0 "$step" 2>/dev/null; } || fail "Ray's head did not start."
    ((SECONDS < patience)) || fail "Ray's head did not start within $patience s."
    sleep 0.2
done
RAY_ADDRESS=$(<"$folder/ray_current_cluster")
export RAY_ADDRESS
if ((nodes > 1)); then
    echo "$RAY_ADDRESS" >&3
    wait_for_nodes "$nodes" "$patience" 3>&- &
    child=$!
    finish "$child" || [[ $signal ]] || fail "Ray's head does not answer."
    child=
fi
leave_if_signalled
say "Ray $version is at $RAY_ADDRESS. CPUs by node: ${counts[*]}."

"$@" 3>&- &
child=$!
if [[ $signal ]]; then kill -TERM "$child"; fi
finish "$child"
status=$? child=
stop_ray

if [[ $signal == USR1 ]] && ((status == 143)); then
    if ((${SLURM_RESTART_COUNT:-0} >= requeues)); then
        say "Stopped at the time limit, after $requeues requeues. Submit the job again to resume."
    else
        say "Stopped at the time limit. Requeueing."
        scontrol requeue "$SLURM_JOB_ID" || say "Slurm refused. Submit the job again to resume."
    fi
fi
exit "$status"
