#!/usr/bin/env bash
# Prints the commands behind docs/comparison.md. Finished cells are skipped.
# Usage: benchmarks/comparison.sh DATA | OMP_NUM_THREADS=1 bash
# DATA holds the folders cifar10 and speech_commands.
set -euo pipefail
data=$1
grid() {
  local set=$1 out=$2
  shift 2
  # abl isolates the share that it does in the PGRL paper.
  printf '%q ' pgrl-mm benchmark --config "datasets/$set/quick.toml" --data "$data/${set//-/_}" \
    --set defense.abl.isolated_share=0.05 --out "benchmarks/results/$out" "$@"
  echo
}
image() { grid cifar10 "cifar10$1" "${@:2}"; }
audio() { grid speech-commands "speech-commands$1" "${@:2}"; }

# A model of clean data shows how often a trigger reaches its target by plain error.
image "" --attacks none --defenses none
audio "" --attacks none --defenses none
all=(--defenses abl,asd,cbd,pipd,esti,dbd,ebd,vab,pgrl,pgrl-plus)
for attack in pattern adap-blend freq; do image "" --attacks "$attack" "${all[@]}"; done
image "" --attacks pattern --poison-rates 0.003 "${all[@]}"
for attack in ultrasonic adap-tone; do audio "" --attacks "$attack" "${all[@]}"; done
audio "" --attacks ultrasonic --poison-rates 0.003 "${all[@]}"

# Runs that test why a defence failed.
image -check-small-corner-patch --attacks pattern --defenses asd,dbd --set attack.cell=1 --set attack.margin=0
audio -check-ranking-by-class --attacks ultrasonic --defenses dbd --set defense.by_class=true
