#!/usr/bin/env bash
# Sends each round of an offline run as a Slurm job array. In a copy of this folder, on storage
# that the nodes share, and with distrare's environment active:
#
#   sbatch step.sh
#
# A step tells the run what has finished, and repeats its command. While that is still waiting, it
# submits the pending calls, and another step to follow them. The last step's log has the result.
#
#SBATCH --output=step-%j.log
set -eu
shopt -s nullglob

mkdir -p calls
finished=(calls/*.csv)
if ((${#finished[@]})); then python -m distrare tell run "${finished[@]}"; fi

status=0
python -m distrare estimate model.py --below 0 --out run "$@" || status=$?
((status == 75)) || exit "$status"

# A task that Slurm has ended leaves no file, and goes out again. So the steps are counted.
export STEPS=$((${STEPS:-0} + 1))
((STEPS <= 50)) || { echo "Still waiting after 50 steps. See the logs in calls." >&2 && exit 1; }
array=$(sbatch --parsable --array="1-$(($(wc -l <run/pending.csv) - 1))" call.sh)
sbatch --dependency="afterany:${array%%;*}" step.sh "$@"
