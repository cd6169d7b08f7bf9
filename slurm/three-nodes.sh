#!/usr/bin/env bash
# Run a command as an unprivileged user on the login node of a throw-away SLURM with three nodes. As root:
#     three-nodes.sh [--show FOLDER]... COMMAND...      such as bash, to look around
#     three-nodes.sh --check                            whether this machine allows it
# Each node has its own network, host name, process ids and $TMPDIR, and no way out. Nothing on the host changes,
# and all ends with the command. The user can read the working folder and each FOLDER, wherever they are.
# The command may ask the administrator for one of the things in `serve`: echo "down n2" >"$TEST_CLUSTER/requests"
set -euo pipefail
PATH=/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin
umask 022
self=$(realpath "$0")
user=4242
spaces=(unshare --net --uts --ipc --mount --pid --fork --kill-child --mount-proc)

write_configuration() {
    mkdir "$dir"/{state,home,local,shown}
    mkfifo "$dir/requests"
    chown $user:$user "$dir"/{home,requests}
    mungekey --create --keyfile="$dir/munge.key"
    printf '127.0.0.1 localhost\n10.77.0.10 login\n10.77.0.1 n1\n10.77.0.2 n2\n10.77.0.3 n3\n' >"$dir/hosts"
    { cat /etc/passwd; echo "tester:x:$user:$user::$dir/home:/bin/bash"; } >"$dir/passwd"
    { cat /etc/group; echo "tester:x:$user:"; } >"$dir/group"
    cat >"$SLURM_CONF" <<CONF
ClusterName=rarehpc-test
SlurmctldHost=login
AuthInfo=socket=$dir/munge.sock
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool-%n
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd-%n.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd-%n.log
TmpFS=$dir/local
ProctrackType=proctrack/linuxproc
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=1000
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdTimeout=30
ReturnToService=2
KillWait=5
MaxStepCount=40
GresTypes=gpu,disk
NodeName=n1 CPUs=2 RealMemory=16000
NodeName=n[2-3] Sockets=1 CoresPerSocket=2 ThreadsPerCore=2 RealMemory=16000 Gres=gpu:model:2,disk:10G
PartitionName=debug Nodes=ALL Default=YES
PartitionName=short Nodes=ALL MaxTime=5
PartitionName=hidden Nodes=ALL Hidden=YES
CONF
    # SLURM asks of a GPU only that it is a device.
    printf 'NodeName=n[2-3] %s\n' 'Name=gpu Type=model File=/dev/zero' 'Name=gpu Type=model File=/dev/full' \
        'Name=disk Count=10G' >"$dir/gres.conf"
}

has_closed_files() {  # but for those of tools, such as .git and caches
    [[ -n $(find "$1/" -name '.*' ! -name .venv -prune -o \
        ! -type l \( ! -perm -o=r -o -perm -u=x ! -perm -o=x \) -print -quit) ]]
}

# Within this mount namespace, an empty folder covers each closed one on the way, and holds only what is shown.
show() {
    local number=0 folder above
    for folder in "$@"; do
        number=$((number + 1))
        if has_closed_files "$folder"; then
            cp -a "$folder" "$dir/shown/$number"
            chmod -R a+rX "$dir/shown/$number"
        else
            mkdir "$dir/shown/$number"
            mount --bind "$folder" "$dir/shown/$number"
        fi
    done
    number=0
    for folder in "$@"; do
        number=$((number + 1))
        above=$(dirname "$folder")
        while [[ $above != / ]]; do
            if [[ -d $above && -z $(find "$above" -maxdepth 0 -perm -o=x) ]]; then
                mount -t tmpfs -o mode=755 none "$above"
            fi
            above=$(dirname "$above")
        done
        mkdir -p "$folder"
        mount --bind -o ro "$dir/shown/$number" "$folder"
    done
}

mount_own_disks() {
    mount -t tmpfs none /dev/shm
    mount -t tmpfs none "$dir/local"
}

up() {
    rm -f "$dir/$1.booted"
    setsid "${spaces[@]}" bash "$self" --node "$1" </dev/null &>>"$dir/nodes.log" &
    echo $! >"$dir/$1.pid"
    until [[ -e $dir/$1.booted ]]; do sleep 0.05; done  # only then has it a network to plug the cable into
    ip link add name "cable-$1" type veth peer name eth0 address "02:00:00:00:00:0${1#n}" netns $!
    ip link set "cable-$1" master eth0 up
}

down() {
    ip link del "cable-$1"  # first, so that no peer hears of the end
    kill -KILL "$(cat "$dir/$1.pid")"
}

serve() {
    local verb subject
    while read -r verb subject; do
        [[ $subject =~ ^(n[1-3]|[0-9]+)$ ]] || continue
        case $verb in
            up | down) "$verb" "$subject" ;;
            suspend | resume) scontrol "$verb" "$subject" ;;
            drain) scontrol update "NodeName=$subject" State=DRAIN Reason=test ;;
            undrain) scontrol update "NodeName=$subject" State=RESUME ;;
        esac || true
    done <>"$dir/requests"
}

login() {
    local folders=("$PWD") node
    while [[ $1 == --show ]]; do
        folders+=("$(realpath "$2")")
        shift 2
    done
    hostname login
    for file in hosts passwd group; do mount --bind "$dir/$file" "/etc/$file"; done
    cp "$self" "$dir/three-nodes.sh"
    self=$dir/three-nodes.sh
    show "${folders[@]}"
    mount_own_disks
    ip link set lo up
    ip link add name eth0 type bridge
    ip addr add 10.77.0.10/24 dev eth0
    ip link set eth0 address 02:00:00:00:00:10 up
    munged --force --socket="$dir/munge.sock" --key-file="$dir/munge.key" --pid-file="$dir/munged.pid" \
        --log-file="$dir/munged.log" --seed-file="$dir/munged.seed"
    slurmctld -c
    for node in n1 n2 n3; do up $node; done
    serve &>>"$dir/nodes.log" &
    until [[ $(sinfo --noheader --partition=debug --format=%t 2>/dev/null) == idle ]]; do
        if ((SECONDS > 180)); then
            tail "$dir"/*.log >&2
            echo "The nodes did not come up." >&2
            exit 1
        fi
        sleep 0.2
    done
    setpriv --reuid=$user --regid=$user --clear-groups env --ignore-environment --chdir="${folders[0]}" \
        HOME="$dir/home" TMPDIR="$dir/local" USER=tester LANG=C.UTF-8 TERM="${TERM:-dumb}" PATH="$PATH" \
        SLURM_CONF="$SLURM_CONF" TEST_CLUSTER="$dir" OMP_NUM_THREADS=1 \
        PYTEST_DEBUG_TEMPROOT="$dir/home" HYPOTHESIS_STORAGE_DIRECTORY="$dir/home/.hypothesis" "$@"
}

node() {
    hostname "$1"
    touch "$dir/$1.booted"
    mount_own_disks
    ip link set lo up
    until ip addr add "10.77.0.${1#n}/24" dev eth0 2>/dev/null; do sleep 0.05; done
    ip link set eth0 up
    rm -rf "$dir/spool-$1" "$dir/slurmd-$1.pid"
    mkdir "$dir/spool-$1"
    slurmd -b -N "$1"
    while :; do sleep 1000; done
}

dir=${TEST_CLUSTER:-}
case ${1:-} in
    "") echo "usage: $0 [--show FOLDER]... COMMAND..." >&2; exit 2 ;;
    --check) "${spaces[@]}" sh -c "ip link add one type veth peer name two && ip link add three type bridge &&
        setpriv --reuid=$user true" ;;
    --login) login "${@:2}" ;;
    --node) node "$2" ;;
    *)
        dir=$(mktemp -d /tmp/three-nodes-XXXXXX)
        trap 'rm -rf "$dir"' EXIT  # its mounts exist only inside the namespaces
        chmod 755 "$dir"
        export TEST_CLUSTER=$dir SLURM_CONF=$dir/slurm.conf
        write_configuration
        "${spaces[@]}" bash "$self" --login "$@"
        ;;
esac
