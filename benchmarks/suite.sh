#!/usr/bin/env bash
# Prints the commands behind docs/results.md, most important first. Finished cells are skipped.
# Usage: benchmarks/suite.sh DATA | OMP_NUM_THREADS=1 bash
# DATA holds the folders cifar10, speech_commands and imagenette.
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
both=(--poison-rates 0.05,0.003)

image "" --attacks none,pattern,freq "${both[@]}"
audio "" --attacks none,ultrasonic,tone,adap-tone "${both[@]}"
image "" --attacks adap-blend "${both[@]}"
audio "" --attacks ultrasonic --defenses pgrl
image "" --attacks pattern --defenses pgrl
image "" --attacks wanet,combat,sig
image "" --attacks lotus,blend "${both[@]}"
image -unequal --attacks none,pattern --set imbalance=5 --limit 12000
audio -unequal --attacks none --set imbalance=5
image -two-targets --attacks pattern+blend --target ship --target dog
image -3-trusted --attacks pattern --set trusted_per_class=3
grid imagenette imagenette --attacks pattern,adap-blend,freq
image -whole --attacks pattern --limit 50000 --backbone small-cnn
image -medium-cnn --attacks pattern --backbone medium-cnn
image "" --attacks wanet,combat,sig --poison-rates 0.003 --defenses none
image -ablation-no-input-search --attacks adap-blend --poison-rates 0.003 --set defense.search_inputs=false
audio -ablation-last-layer-only --attacks adap-tone --set defense.search_all_layers=false
audio -ablation-no-unlearning --attacks adap-tone --set defense.unlearn=false
audio "" --attacks ultrasonic "${both[@]}" --seeds 1,2
for rate in 0.05 0.003; do
  for seed in 1 2; do
    image "" --attacks pattern,adap-blend,freq --poison-rates $rate --seeds $seed
  done
done
