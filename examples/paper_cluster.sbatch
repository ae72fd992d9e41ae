#!/bin/bash
# The paper's layout: 4 nodes of 8 CPUs and 2 GPUs, a quarter of a GPU a trial, 32 trials at once.
# Submit from shared storage with RAIN's environment active. The arguments are the command:
#   sbatch examples/paper_cluster.sbatch rain.tune --config tqc_scbc --out sweeps/tqc
#   sbatch examples/paper_cluster.sbatch rain.benchmark --experiment all --out study
#   sbatch examples/paper_cluster.sbatch rain.fit --config mine.yaml --seeds 1-10 --out runs/mine
# Your own --cpus_per_trial, --gpus_per_trial and --max_concurrent come before the paper's, whether
# they are flags, in your config file, or in the sweep that you resume.
# docs/how-to/clusters.md says what storage it needs.
#SBATCH --job-name=rain
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-node=2
#SBATCH --time=06:30:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

cpus=${SLURM_CPUS_PER_TASK:-8}
gpus=${RAIN_GPUS_PER_NODE:-${SLURM_GPUS_ON_NODE:-0}}
port=${RAIN_RAY_PORT:-6379}
command=${1:?Give a command, such as: rain.tune --config tqc_scbc}
shift

# Succeeds if the arguments that follow a setting's name already choose its value.
is_chosen() {
  local name=$1 config=
  shift
  while (($#)); do
    case $1 in
      --"$name" | --"$name"=* | --resume | --resume=*) return 0 ;;
      --config) config=${2:-} ;;
      --config=*) config=${1#*=} ;;
    esac
    shift
  done
  [[ -f $config ]] && grep -Eq "^[^#]*${name}[\"' ]*:" "$config"
}

resources=()
if [[ $command == rain.tune || $command == rain.benchmark ]]; then
  is_chosen cpus_per_trial "$@" || resources+=(--cpus_per_trial 1)
  is_chosen gpus_per_trial "$@" || ((gpus == 0)) || resources+=(--gpus_per_trial 0.25)
  is_chosen max_concurrent "$@" || resources+=(--max_concurrent 32)
fi

# Anyone who can reach an open Ray port can run code as you, so each job makes its own token.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export GRPC_VERBOSITY=ERROR  # or an orderly end is logged in words that look like a failure

# Unless its home folder holds this file, Ray asks cloud metadata addresses where it is running.
ray_home=$(mktemp -d "$PWD/.ray-home.XXXXXX")
echo '{}' >"$ray_home/ray_bootstrap_config.yaml"

# The head goes last, or the others would report that they had lost it.
stop_ray() {
  touch "$ray_home/stop-worker"
  for process in ${worker_processes:-}; do wait "$process" || true; done
  touch "$ray_home/stop-head"
  wait
  rm -rf "$ray_home"
}
trap stop_ray EXIT

# Each node ends its own Ray when its stop file appears. If srun were killed, it would print errors.
# shellcheck disable=SC2016
until_stopped='"$@" &
while [[ ! -e $HOME/stop-$0 ]]; do
  kill -0 $! 2>/dev/null || exit 1
  sleep 0.5
done
kill $! && wait $!
exit 0'

start_ray() {
  local node=$1 role=$2
  shift 2
  # Some versions of Slurm do not pass the job's --cpus-per-task on to srun.
  srun --nodes=1 --ntasks=1 --nodelist="$node" --cpus-per-task="$cpus" \
    env HOME="$ray_home" RAIN_REAL_HOME="$HOME" \
    bash -c "$until_stopped" "$role" ray start --block --num-cpus="$cpus" --num-gpus="$gpus" "$@" &
}

wait_for_nodes() {
  python -c '
import socket, sys, time
host, port, wanted = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
deadline = time.monotonic() + 300
while time.monotonic() < deadline:
    try:
        socket.create_connection((host, port), timeout=5).close()
        import ray
        ray.init(f"{host}:{port}", ignore_reinit_error=True, logging_level="critical")
        if sum(node["Alive"] for node in ray.nodes()) >= wanted:
            sys.exit()
    except OSError:
        pass
    time.sleep(1)
sys.exit("Ray did not start on every node. See the output above.")
' "$head" "$port" "$1"
}

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
head=$(python -c 'import socket, sys; print(socket.gethostbyname(sys.argv[1]))' "${nodes[0]}")
start_ray "${nodes[0]}" head --head --node-ip-address="$head" --port="$port" --include-dashboard=false
wait_for_nodes 1
for node in "${nodes[@]:1}"; do
  start_ray "$node" worker --address="$head:$port"
  worker_processes+=" $!"
done
wait_for_nodes "${#nodes[@]}"

# Bash before 4.4 takes an empty array for an unset one.
python -m "$command" "$@" --address "$head:$port" ${resources[@]+"${resources[@]}"} &
driver=$!
# Two minutes before the time limit, RAIN saves. A fit requeues itself; a sweep says how to resume.
warning=TERM
[[ $command == rain.fit ]] && warning=USR1
trap 'kill -"$warning" "$driver"; wait "$driver"' USR1
trap 'kill -TERM "$driver"; wait "$driver"' TERM
wait "$driver"
