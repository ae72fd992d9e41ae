#!/bin/bash
# Run a command on the login node of a small Slurm cluster, which ends when the command does:
#   two_nodes.sh on_node node1 salloc -N2 srun hostname
# The login node and the compute nodes node1 and node2 are Linux namespaces on a bridge with no
# route out. They share the file system, but for TMPDIR. A compute node cannot see the other's
# processes, and the login node sees them all. It needs root, Slurm, MUNGE and iproute2.
set -euo pipefail

if [[ $$ != 1 ]]; then
  exec unshare --pid --fork --kill-child --mount-proc --net --uts "$0" "$@"
fi

mount -t tmpfs cluster /run
mkdir -p /run/munge /run/slurm/bin /run/scratch
export SLURM_CONF=/run/slurm/slurm.conf TMPDIR=/run/scratch PATH=/run/slurm/bin:$PATH
declare -A address=([login]=192.0.2.1 [node1]=192.0.2.2 [node2]=192.0.2.3)  # reserved for examples

write_hosts() {
  echo "127.0.0.1 localhost" >/run/hosts
  for name in "${!address[@]}"; do echo "${address[$name]} $name" >>/run/hosts; done
  mount --bind /run/hosts /etc/hosts
}

write_slurm_settings() {
  printf '%s\n' >"$SLURM_CONF" \
    ClusterName=rain SlurmctldHost=login SlurmUser=root \
    StateSaveLocation=/run/slurm SlurmctldPidFile=/run/slurm/login.pid \
    SlurmdSpoolDir=/run/slurm/%n SlurmdPidFile=/run/slurm/%n.pid TmpFS=$TMPDIR \
    SlurmctldLogFile=/run/slurm/login.log SlurmdLogFile=/run/slurm/%n.log \
    ProctrackType=proctrack/linuxproc SelectType=select/cons_tres KillWait=5 \
    AuthInfo=cred_expire=5 SchedulerParameters=sched_interval=1,batch_sched_delay=0 \
    SlurmdParameters=config_overrides "NodeName=node1 CPUs=2" "NodeName=node2 CPUs=2" \
    "PartitionName=both Nodes=node1,node2 Default=YES"
}

# on_node NAME COMMAND... enters the namespaces of the node's first process.
write_on_node() {
  cat >/run/slurm/bin/on_node <<'SCRIPT'
#!/bin/bash
exec nsenter --target "$(</run/slurm/"$1".first)" --all --wd="$PWD" "${@:2}"
SCRIPT
  chmod +x /run/slurm/bin/on_node
}

start_node() {
  local name=$1 first
  # Its first process is a shell, which reaps the orphans.
  unshare --pid --fork --mount-proc --net --uts bash -c 'while :; do sleep 3600; done' &
  until first=$(pgrep --parent $! --exact bash); do sleep 0.05; done
  echo "$first" >"/run/slurm/$name.first"
  ip link add "$name" type veth peer name eth0 netns "$first"
  ip link set "$name" master switch up
  on_node "$name" sh -ec "
    hostname $name
    mount -t tmpfs $name $TMPDIR
    ip address add ${address[$name]}/24 dev eth0
    ip link set eth0 up
    ip link set lo up
    slurmd"
}

hostname login
write_hosts
write_slurm_settings
write_on_node
ip link set lo up
ip link add switch type bridge
ip address add "${address[login]}/24" dev switch
ip link set switch up
mungekey --create --keyfile=/run/munge/key
munged --force --key-file=/run/munge/key --log-file=/run/munge/log --seed-file=/run/munge/seed
slurmctld
start_node node1
start_node node2
SECONDS=0
until [[ $(sinfo -h -t idle -o %D) == 2 ]]; do
  ((SECONDS < 120)) || { tail /run/slurm/*.log >&2 && exit 1; }
  sleep 0.2
done
"$@"
