# For `ray job submit --runtime-env`, run from the repository's root.
# The cluster needs distrare's dependencies; the package itself goes with the job.
py_modules:
  - distrare
env_vars:
  # Long enough for an autoscaler to bring up the first node.
  DISTRARE_WAIT_SECONDS: "900"
