#!/usr/bin/env bash
# Two SSH hosts on 127.0.0.2 and 127.0.0.3, then `ray up`, `ray submit`, a job, `ray rsync-down`.
# Run inside new network, mount and PID namespaces: nothing can leave the machine, `ray stop`
# sees only its own host, and every process ends with this script.
set -euo pipefail
work=$1 python=$2 root=$3
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
ip link set lo up
mount -t tmpfs none /run && mkdir /run/sshd
ssh-keygen -q -t ed25519 -N '' -f "$work/key"
packages=$("$python" -c 'import site; print(site.getsitepackages()[0])')

for number in 2 3; do
  home=$work/host$number
  mkdir -p "$home/tmp"
  # There is no registry in here, so the dependencies are put where pip finds them installed.
  "$python" -m venv --without-pip "$home/slp-sweep-env"
  environment=$home/slp-sweep-env
  echo "$packages" >"$(echo "$environment"/lib/*/site-packages)/dependencies.pth"
  # The kernels that are compiled here already, which saves each host minutes.
  (cd "$root" && find engine -name '*.nbc' -exec cp --parents -t "$environment"/lib/*/site-packages {} +)
  for tool in pip:pip ray:ray.scripts.scripts; do
    printf '#!/bin/sh\nexec %s/bin/python -m %s "$@"\n' "$environment" "${tool#*:}" >"$environment/bin/${tool%:*}"
    chmod +x "$environment/bin/${tool%:*}"
  done
  echo '{}' >"$home/ray_bootstrap_config.yaml"
  cat >"$home/.bashrc" <<END
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=$RAY_USAGE_STATS_REPORT_URL
export RAY_TMPDIR=$home/tmp RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=1
export PIP_NO_INDEX=1 PIP_NO_BUILD_ISOLATION=0
END
  echo '. ~/.bashrc' >"$home/.profile"
  { echo "root:x:0:0::$home:/bin/bash"; grep -v ^root: /etc/passwd; } >"$home/passwd"
  unshare --mount --pid --fork --mount-proc bash -c '
    mount --bind "$1/passwd" /etc/passwd
    exec /usr/sbin/sshd -D -e -f /dev/null -h "$2/key" -o "ListenAddress=127.0.0.$3" -o PidFile=none \
      -o "AuthorizedKeysFile=$2/key.pub" -o StrictModes=no -o UsePAM=no' _ "$home" "$work" "$number" \
    >"$home/sshd.log" 2>&1 &
done

export HOME=$work/desk RAY_TMPDIR=$work/desk PATH=$(dirname "$python"):$PATH
mkdir -p "$HOME"
cd "$work/project"
bash -e "$work/tutorial.sh" # begins with `ray up`
ray submit cluster.yaml experiments/submit.py -- experiments/two_hosts.toml --out results/submitted
ray exec cluster.yaml 'ray job submit -- slp-sweep run ~/slp-sweep/experiments/two_hosts.toml --out ~/results/job'
ray rsync-down cluster.yaml '~/results/' "$work/results/"
