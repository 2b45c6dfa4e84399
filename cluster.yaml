# A Ray cluster of your own machines, reached by SSH. Edit the addresses and the user, then:
#
#   RAY_UP_enable_autoscaler_v2=0 ray up cluster.yaml
#   ray submit cluster.yaml experiments/submit.py -- experiments/demo.toml --out results
#   ray rsync-down cluster.yaml '~/results/' results/
#
# docs/clusters.md says more, and shows what changes for a cloud.
cluster_name: slp-sweep

provider:
  type: local
  head_ip: 192.0.2.1
  worker_ips: [192.0.2.2]

auth:
  ssh_user: ubuntu
  # ssh_private_key: ~/.ssh/id_ed25519

# Every machine needs rsync, and the same version of Python (3.11 or newer) with venv.
file_mounts:
  ~/slp-sweep: .
rsync_exclude: [.git, .venv, /results, __pycache__, .*_cache]

setup_commands:
  - test -d ~/slp-sweep-env || python3 -m venv ~/slp-sweep-env
  - grep -qs slp-sweep-env ~/.bashrc || echo 'export PATH=~/slp-sweep-env/bin:$PATH' >> ~/.bashrc
  - ~/slp-sweep-env/bin/pip install --quiet --constraint ~/slp-sweep/.ci/constraints.txt ~/slp-sweep
  - ~/slp-sweep-env/bin/python -c 'import engine.solving'  # compiles the kernels once per machine

# Token authentication stays on, and the dashboard listens only on the head's loopback.
# Each actor holds files open on the head, so the limit is raised as far as the machine allows.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
