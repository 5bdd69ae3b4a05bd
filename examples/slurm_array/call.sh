#!/usr/bin/env bash
# One pending call: the row whose number is this task's.
#
#SBATCH --output=calls/%A-%a.log
set -eu

IFS=, read -r id strength load < <(sed -n "$((SLURM_ARRAY_TASK_ID + 1))p" run/pending.csv)

solve() { # put your solver here
    awk -v strength="$strength" -v force="$load" 'BEGIN { printf "%.17g", strength - force }'
}

error=
score=$(solve) || score='' error="exit status $?"
# The file gets its name only once it is whole.
printf 'id,score,error\n%s,%s,%s\n' "$id" "$score" "$error" >"calls/$id.part"
mv "calls/$id.part" "calls/$id.csv"
