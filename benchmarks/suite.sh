#!/usr/bin/env bash
# Prints the commands behind docs/results.md and docs/comparison.md. Finished cells are skipped.
# Usage: benchmarks/suite.sh DATA | OMP_NUM_THREADS=1 bash
# DATA holds the folders cifar10, speech_commands and imagenette.
set -euo pipefail
data=$1
program=pgrl-mm
grid() {
  local set=$1 out=$2
  shift 2
  printf '%q ' $program benchmark --config "datasets/$set/cpu.toml" --data "$data/${set//-/_}" \
    --out "benchmarks/results/$out" "$@"
  echo
}
image() { grid cifar10 "cifar10$1" "${@:2}"; }
audio() { grid speech-commands "speech-commands$1" "${@:2}"; }
both=(--poison-rates 0.05,0.003)

# The default defence.
image "" --attacks none,lotus,blend "${both[@]}"
audio "" --attacks none,tone,adap-tone "${both[@]}"
image "" --attacks pattern,adap-blend,freq "${both[@]}" --seeds 0,1,2
audio "" --attacks ultrasonic "${both[@]}" --seeds 0,1,2
image "" --attacks wanet,combat,sig
image "" --attacks wanet,combat,sig --poison-rates 0.003 --defenses none
image -unequal --attacks none,pattern --set imbalance=5 --limit 12000
audio -unequal --attacks none --set imbalance=5 --defenses pgrl-plus,lcv
image -two-targets --attacks pattern+blend --target ship --target dog
image -3-trusted --attacks pattern --set trusted_per_class=3
grid imagenette imagenette --attacks pattern,adap-blend,freq
image -whole --attacks pattern --limit 50000 --backbone small-cnn --set learning_rate=0.08
image -medium-cnn --attacks pattern --backbone medium-cnn

# Its ablations.
image -ablation-no-input-search --attacks adap-blend --poison-rates 0.003 --set defense.search_inputs=false
image -ablation-no-joint-search --attacks wanet --set defense.joint_search=false
image -ablation-last-layer-only --attacks sig --set defense.search_all_layers=false
audio -ablation-last-layer-only --attacks adap-tone --set defense.search_all_layers=false
audio -ablation-no-unlearning --attacks ultrasonic,adap-tone --set defense.unlearn=false
(
  program="python benchmarks/uneven_triggers.py"
  image "" --attacks tint
  audio "" --attacks echo
  image -ablation-no-loose-groups --attacks tint --set defense.loose_groups=false
  audio -ablation-no-loose-groups --attacks echo --set defense.loose_groups=false
)

# The comparison.
others=(--defenses abl,asd,cbd,pipd,esti,dbd,ebd,vab,pgrl)
image "" --attacks pattern,adap-blend,freq "${others[@]}"
image "" --attacks pattern --poison-rates 0.003 "${others[@]}"
audio "" --attacks ultrasonic,adap-tone "${others[@]}"
audio "" --attacks ultrasonic --poison-rates 0.003 "${others[@]}"
image -check-small-corner-patch --attacks pattern --defenses asd,dbd --set attack.cell=1 --set attack.margin=0
image -check-three-times-the-steps --attacks pattern --defenses asd --set defense.mixmatch_steps=312
image -check-fainter-blend --attacks adap-blend --defenses pgrl --set attack.opacity=0.1 --set attack.train_opacity=0.1

# The paper's ablations.
audio "" --attacks ultrasonic --defenses lcv,fde
published=(--attacks ultrasonic --defenses pgrl)
audio "" "${published[@]}" --seeds 0,1,2
audio -pgrl-no-transport "${published[@]}" --seeds 0,1,2 --set defense.transport=false
for count in 6 3 1; do
  audio "-pgrl-trusted-$count" "${published[@]}" --seeds 0,1,2 --set "trusted_per_class=$count"
done
audio -pgrl-above-0.8 "${published[@]}" --seeds 0,1,2 --set defense.share_above=0.8
for share in 0.6 0.3 0; do
  audio "-pgrl-above-$share" "${published[@]}" --set "defense.share_above=$share"
done
