#!/usr/bin/env bash
# Prints the commands behind docs/comparison.md. Finished cells are skipped.
# Usage: benchmarks/comparison.sh DATA | OMP_NUM_THREADS=1 bash
# DATA holds the folders cifar10 and speech_commands.
set -euo pipefail
data=$1
grid() {
  local set=$1 out=$2
  shift 2
  printf '%q ' pgrl-mm benchmark --config "datasets/$set/cpu.toml" --data "$data/${set//-/_}" \
    --out "benchmarks/results/$out" "$@"
  echo
}
image() { grid cifar10 "cifar10$1" "${@:2}"; }
audio() { grid speech-commands "speech-commands$1" "${@:2}"; }

# The comparison.
image "" --attacks none
audio "" --attacks none
others=(--defenses abl,asd,cbd,pipd,esti,dbd,ebd,vab,pgrl,pgrl-plus)
image "" --attacks pattern,adap-blend,freq "${others[@]}"
image "" --attacks pattern --poison-rates 0.003 "${others[@]}"
audio "" --attacks ultrasonic,adap-tone "${others[@]}"
audio "" --attacks ultrasonic --poison-rates 0.003 "${others[@]}"
image -check-small-corner-patch --attacks pattern --defenses asd,dbd --set attack.cell=1 --set attack.margin=0
image -check-three-times-the-steps --attacks pattern --defenses asd --set defense.mixmatch_steps=312
image -check-fainter-blend --attacks adap-blend --defenses pgrl --set attack.opacity=0.1 --set attack.train_opacity=0.1
