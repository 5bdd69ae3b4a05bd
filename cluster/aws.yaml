# For Ray's cluster launcher, run from the repository's root: ray up cluster/aws.yaml
cluster_name: distrare
auth_mode: token
max_workers: 20
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  # The head holds the coordinator, so it is not a spot instance, and it takes no workers.
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      # Canonical's current Ubuntu 24.04, in any region. Ray's default is too old for PyArrow.
      ImageId: &image resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 50, VolumeType: gp3}}
      # Create this profile first. It must start and end instances, write your bucket, and look
      # up the image (ssm:GetParameters), which the role that Ray would make cannot.
      IamInstanceProfile: {Name: distrare-head}
  spot:
    min_workers: 0
    max_workers: 20
    resources: {}
    node_config:
      InstanceType: c6i.4xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}

file_mounts:
  ~/distrare/README.md: README.md
  ~/distrare/constraints.txt: constraints.txt
  ~/distrare/pyproject.toml: pyproject.toml
  ~/distrare/distrare: distrare
rsync_exclude:
  - "**/__pycache__"

setup_commands:
  - test -x ~/.local/bin/uv || curl -fsSL https://astral.sh/uv/0.8.22/install.sh | sh
  # Ray refuses a node whose Python differs from the head's, even in its patch version.
  - test -d ~/env || ~/.local/bin/uv venv --seed --python 3.11.7 ~/env
  - ~/env/bin/pip install --constraint ~/distrare/constraints.txt ~/distrare boto3
  - grep -q env/bin ~/.bashrc || echo 'export PATH="$HOME/env/bin:$PATH"' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

# The dashboard stays on the head's loopback: reach it with `ray dashboard cluster/aws.yaml`.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536;
    GRPC_ENABLE_FORK_SUPPORT=0 DISTRARE_WAIT_SECONDS=900
    ray start --head --port=6379 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
