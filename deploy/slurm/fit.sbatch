#!/bin/bash
# A fit inside one allocation: a worker on every node, the scheduler and the driver on the first.
# Change the marked lines, activate the environment that has dask-cpapr, and: sbatch fit.sbatch
#
#SBATCH --job-name=cpapr
#SBATCH --nodes=4                 # CHANGE
#SBATCH --cpus-per-task=16        # CHANGE: the threads of a node's worker
#SBATCH --mem=64G                 # CHANGE: per node
#SBATCH --time=04:00:00           # CHANGE: a longer fit requeues itself
#SBATCH --ntasks-per-node=1
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

STORE=$HOME/events.zarr           # CHANGE: every node must see this,
RUN=$HOME/cpapr-run               # CHANGE: this folder for the checkpoint, result and logs,
TLS=$HOME/dask-tls                # CHANGE: and the folder from make-certificates.sh
FIT=(--rank 16 --method cd)       # CHANGE: see dask-cpapr fit --help
DRIVER_MIB=16384                  # CHANGE: the part of --mem that workers leave to the driver
NETWORK=()                        # (--interface ib0) chooses a faster network
MOST_REQUEUES=20

set -eu

fail() {
    echo "error: $*" >&2
    exit 1
}

# Any exit status would show as FAILED, or as COMPLETED, which starts jobs that need the result.
end_as_cancelled() {
    echo "Stopped on request. Submit the job again to resume."
    scancel "$SLURM_JOB_ID"
    exit 0
}

command -v dask-cpapr >/dev/null || fail "dask-cpapr is not on PATH. Activate its environment."
[[ -r $TLS/key.pem ]] || fail "$TLS has no key.pem. Make the folder with make-certificates.sh."
worker_mib=$((${SLURM_MEM_PER_NODE:-0} - DRIVER_MIB))
((worker_mib > 0)) || fail "--mem must be more than DRIVER_MIB, $DRIVER_MIB MiB."

mkdir -p "$RUN/logs"
scheduler_file=$RUN/scheduler-$SLURM_JOB_ID.json
rm -f "$scheduler_file"
common=(--scheduler-file "$scheduler_file")
common+=(--tls-ca-file "$TLS/ca.pem" --tls-cert "$TLS/cert.pem" --tls-key "$TLS/key.pem")
# Even with no dashboard, Dask serves some pages over plain HTTP.
server=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0 "${NETWORK[@]}")

driver='' is_late=false is_stopped=false
# SLURM sends USR1 to this shell alone, five minutes before the time limit.
trap 'is_late=true; [[ -z $driver ]] || kill -TERM "$driver"' USR1
# To stop and keep the last sweep: scancel --batch --signal=USR2 JOB
trap 'is_stopped=true; [[ -z $driver ]] || kill -TERM "$driver"' USR2
# Plain scancel and preemption send TERM to every process at once. The shell waits for the driver,
# but the workers die with their model, so a row method keeps only its last checkpoint.
trap : TERM
trap 'rm -f "$scheduler_file"' EXIT

dask scheduler "${common[@]}" "${server[@]}" --port 0 >>"$RUN/logs/scheduler.log" 2>&1 &
scheduler=$!
until [[ -s $scheduler_file ]]; do
    kill -0 "$scheduler" 2>/dev/null || fail "The scheduler did not start; see $RUN/logs."
    sleep 0.2
done

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" dask worker "${common[@]}" "${server[@]}" \
    --nthreads "$SLURM_CPUS_PER_TASK" --memory-limit "${worker_mib}MiB" --death-timeout 120 \
    >>"$RUN/logs/workers.log" 2>&1 &

$is_stopped && end_as_cancelled
$is_late && fail "--time leaves no time for the fit. Ask for well over five minutes."
# Without a bound, a job whose workers have all died would idle to its time limit.
DASK_CPAPR__WORKER_WAIT=${DASK_CPAPR__WORKER_WAIT:-300} dask-cpapr fit "$STORE" "${FIT[@]}" \
    --checkpoint "$RUN/checkpoint.zarr" --out "$RUN/result.zarr" \
    "${common[@]}" --min-workers "$SLURM_NTASKS" &
driver=$!

# A trapped signal ends `wait` early.
while kill -0 "$driver" 2>/dev/null; do
    wait "$driver" || true
done
status=0
wait "$driver" || status=$?
driver=''

kill "$scheduler" 2>/dev/null || true # it takes the workers with it
wait "$scheduler" || true

if $is_stopped && ((status == 130 || status == 143)); then
    end_as_cancelled
elif $is_late && ((status > 128)); then
    ((${SLURM_RESTART_COUNT:-0} < MOST_REQUEUES)) ||
        fail "Requeued $MOST_REQUEUES times. Submit the job again to go on."
    echo "The time limit is near; requeueing."
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
